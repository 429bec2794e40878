import json

import numpy as np
import pytest

from benchmarks.programs import main


@pytest.mark.parametrize(
    ("listed", "row", "code"),
    [(-7, "1 | 0 | 0", 0), (-7.001, "0 | 0 | 1", 1), (None, "0 | 0 | 1", 1)],
)
def test_answers_are_judged_by_the_folder_s_index(listed, row, code, tmp_path, capsys):
    np.savez(tmp_path / "small.npz", c=[-1, -2], G=[[1, 1]], h=[4], lower=[0, 0], upper=[3, 3])
    (tmp_path / "index.json").write_text(json.dumps({"small": {"value": listed}}))
    assert main([str(tmp_path), "--solvers", "jaxdro", "Clarabel"]) == code
    printed = capsys.readouterr().out
    assert f"| jaxdro | {row} |" in printed
    assert f"| Clarabel | {row} |" in printed
