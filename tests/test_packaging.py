"""jaxdro works outside the checkout, installed from a wheel and from a git URL."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.smps import write_depot

ROOT = Path(__file__).parent.parent


@pytest.mark.packaging
def test_a_wheel_and_then_a_git_url(tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)

    def run(*command, code=0):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == code, done.stdout + done.stderr
        return done.stdout + (done.stderr if code else "")

    def install(requirement):
        run(python, "-m", "pip", "install", "--no-compile", requirement)

    def try_everything():
        example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
        assert run(python, "-c", example).strip() == re.search(r"# prints: (.*)", example)[1]
        report = json.loads(run(command, "solve", write_depot(tmp_path), "--json"))
        assert report["value"] == pytest.approx(17.5)
        assert "worst 3 days" in run(command, "demo", "--seeds", "1", "--steps", "5")

    python, command = tmp_path / "venv/bin/python", tmp_path / "venv/bin/jaxdro"
    run(sys.executable, "-m", "venv", "venv")
    run(sys.executable, "-m", "build", "--wheel", "--outdir", ".", ROOT)
    (wheel,) = tmp_path.glob("*.whl")

    install(wheel)
    draw = "import jaxdro as jd; jd.plot.data_profiles({'a': [1]})"
    assert "`plot` extra" in run(python, "-c", draw, code=1)
    assert "`demo` extra" in run(command, "demo", code=1)
    install(f"{wheel}[demo]")
    try_everything()

    run(python, "-m", "pip", "uninstall", "--yes", "jaxdro")
    # Older versions of pip refuse a named URL without a host.
    install(f"jaxdro[demo] @ git+{ROOT.as_uri().replace('://', '://localhost')}")
    try_everything()
