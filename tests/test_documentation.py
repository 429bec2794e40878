"""The code in the README, the manual and the docstrings runs, in JAX's default precision."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxdro as jd
from jaxdro import sklearn as estimators

ROOT = Path(__file__).parent.parent
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "```python" in p.read_text()
]
EXAMPLES = [
    example
    for module in pkgutil.walk_packages(jd.__path__, "jaxdro.")
    if not module.name.endswith("__main__")
    for example in doctest.DocTestFinder().find(importlib.import_module(module.name))
    if example.examples
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name.split(".")[-1])
def test_docstring(example, default_precision):
    example.globs = {"jd": jd, "jax": jax, "jnp": jnp}
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, default_precision, capsys, tmp_path, monkeypatch):
    """A comment `# prints: text` must be a line of the output."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(compile(code, page.name, "exec"), {"__name__": "page"})
    printed = capsys.readouterr().out.splitlines()
    promised = re.findall(r"# prints: (.*)", code)
    assert promised
    assert [line for line in promised if line not in printed] == [], printed


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"^::: (.*)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    modules = jd, jd.nn, jd.plot, jd.problems, estimators
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert sorted(listed) == sorted(public - {module.__name__ for module in modules})


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [t.lower().replace(" ", "-") for t in titles], (page.name, anchor)
