"""Prints api.md from the docstrings. `make api` saves it, and a test checks that it is current."""

import inspect
import re

import jaxdro as jd
from jaxdro._core.result import Result

HEAD = """# API reference

`make api` builds this page from the docstrings. The examples assume `import jaxdro as jd`,
`import jax` and `import jax.numpy as jnp`. Every result also has the fields of
[Statuses](statuses.md)."""


def signature(name: str, function: object) -> str:
    parameters = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]
    return f"```text\n{name}{inspect.Signature(parameters)}\n```"


def markdown(docstring: str) -> str:
    """Sections become lists, and examples are fenced."""
    parts = []
    for paragraph in docstring.split("\n\n"):
        if paragraph.startswith(">>>"):
            parts.append(f"```pycon\n{paragraph}\n```")
        elif section := re.match(r"(Args|Attributes|Raises):\n(.*)", paragraph, re.DOTALL):
            items = re.sub(r"^    (\w[\w, ]*):", r"- `\1`:", section[2], flags=re.MULTILINE)
            parts.append(re.sub(r"^ +", "  ", items, flags=re.MULTILINE))
        else:
            parts.append(re.sub(r"^Returns:\s+", "Returns: ", paragraph).replace("\n    ", "\n"))
    return "\n\n".join(parts)


def methods(kind: type) -> list[str]:
    """Those meant for users: constructors with an example, and what a module of `jd.nn` defines."""
    static = {name: inspect.getattr_static(kind, name) for name in dir(kind) if name[0] != "_"}
    names = [n for n, m in static.items() if isinstance(m, classmethod) and ">>>" in m.__doc__]
    if kind.__module__.startswith("jaxdro.nn"):
        names += [name for name in ("__call__", "init", "solve") if name in vars(kind)]
    return names


def entry(name: str, item: object) -> str:
    parts, is_class = [f"### {name}"], inspect.isclass(item)
    if not (is_class and issubclass(item, Result | Warning | jd.Status)):
        parts.append(signature(name, item.__init__ if is_class else item))
    parts.append(markdown(inspect.getdoc(item)))
    for method in methods(item) if is_class else ():
        function = getattr(item, method)
        parts += [signature(f"{name}.{method}", function), markdown(inspect.getdoc(function))]
    return "\n\n".join(parts)


def page() -> str:
    parts = [HEAD]
    for module in (jd, jd.nn, jd.plot, jd.problems):
        prefix = module.__name__.replace("jaxdro", "jd")
        names = sorted((n for n in module.__all__ if callable(getattr(module, n))), key=str.lower)
        parts.append(f"## {prefix}")
        parts += [entry(f"{prefix}.{name}", getattr(module, name)) for name in names]
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(page())
