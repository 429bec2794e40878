import subprocess
import sys

import pytest

from jaxdro._cli import main


def test_the_package_runs_as_a_module():
    result = subprocess.run(
        [sys.executable, "-m", "jaxdro", "--help"], capture_output=True, text=True, check=True
    )
    assert "demo" in result.stdout


@pytest.mark.parametrize(
    ("argv", "complaint"),
    [
        ([], "required: COMMAND"),
        (["dance"], "invalid choice"),
        (["demo", "--seeds", "0"], "--seeds: expected a positive whole number"),
        (["demo", "--steps", "1.5"], "--steps: expected a positive whole number"),
        (["solve", "plan.cor", "--r", "dance"], "argument --r: "),
    ],
)
def test_bad_arguments_are_explained(argv, complaint, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(argv)
    assert stopped.value.code == 2
    assert complaint in capsys.readouterr().err
