import pickle
import re
from pathlib import Path

import numpy as np
import pytest

from jaxdro._solvers.derivative_free.evaluations import Evaluations
from jaxdro._solvers.derivative_free.log import Log

VERSION_1 = (Path(__file__).parent.parent / "support" / "evaluations_v1.csv").read_text()
ROWS = [[2, 0, 4], [2, -1, 9], [2.5, -1, np.nan], [1e-7, 0.25, 0.06249995000001]]


def each_row(change):
    def save(text):
        signature, *lines = text.splitlines()
        return "\n".join([signature, *(change(line.split(",")) for line in lines), ""])

    return save


SAVES = {
    "as written": lambda text: text,
    "Windows": lambda text: text.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "spaces": lambda text: text.replace(",", "  "),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").replace("\n", ";;\n"),
    "quotes": lambda text: '"' + text.replace(",", '", "').replace("\n", '"\n"'),
    "quoted decimal commas": each_row(
        lambda row: ",".join(f'"{c}"' for c in row).replace(".", ",")
    ),
    "power cut": lambda text: text.encode() + b"\0" * 7,
    "reversed columns": each_row(lambda row: ",".join(row[::-1])),
    "pandas": lambda text: text.split("\n", 1)[1].replace("nan", ""),
    "title and total": lambda text: f"Runs of May\n\n{text}Total,,13.06,\n",
    "units": lambda text: text.replace("outcome\n", "outcome\nmm,mm,kg,\n"),
    "accountant": lambda text: text.replace("-1.0,9", "(1.0),９").replace("-1.0,n", "1.0-,n"),
}


def write(tmp_path, data):
    (path := tmp_path / "log.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    return path


@pytest.mark.parametrize("how", SAVES)
def test_version_1_reads_as_people_save_it(tmp_path, how):
    path = write(tmp_path, SAVES[how](VERSION_1))
    for _ in range(2):
        np.testing.assert_array_equal(Log(path, 1, 1).rows, ROWS)


def test_remarks_survive_new_rows_and_constraints(tmp_path):
    text = VERSION_1.replace("outcome", "outcome,remark").replace("9.0,ok", '9.0,ok,"café,\nslow"')
    path = write(tmp_path, text.encode("cp1252"))
    Log(path, 1, 1).append(np.array([1.0, 2, 3, 4]))
    assert [len(row) for row in Log(path, 1, 1).rows] == [3, 3, 3, 3, 4]
    assert '2.0,-1.0,9.0,,ok,"café, slow"\n' in path.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("other", "cell", "number"),
    [
        ("0,5", "1,234", 1.234),
        ("0.5", "1.234", 1.234),
        ("5", "1.234", 1.234),
        ("0.5", "1,234.5", 1234.5),
        ("0,5", "-1.234.567", -1234567),
        ("5", "1,234", None),
        ("0.5", "1,234", None),
        ("0,5", "1.234", None),
    ],
)
def test_a_number_has_one_meaning_or_is_refused(tmp_path, other, cell, number):
    path = write(tmp_path, f"x0\txi0\tvalue\toutcome\n{other}\t0\t{cell}\tok\n")
    if number is None:
        with pytest.raises(ValueError, match=re.escape(f"'{cell}' in line 2, column value")):
            Log(path, 1, 1)
    else:
        assert Log(path, 1, 1).rows[0][2] == number


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version 1", "version 3", "newer jaxdro"),
        ("x0,", "x0,x1,", "another problem"),
        ("# jaxdro", "my thesis", "not a log"),
        ("9.0", "nine", "'nine' in line 4, column value"),
        ("9.0,", "", "line 4"),
        ("9.0,ok", "9.0,error", "'error' in line 4, column outcome"),
        ("2.0,-1.0", "#REF!,-1.0", "'#REF!' in line 4, column x0"),
    ],
)
def test_other_files_are_left_alone(tmp_path, old, new, message):
    path = write(tmp_path, text := VERSION_1.replace(old, new))
    with pytest.raises(ValueError, match=message):
        Log(path, 1, 1)
    assert path.read_text() == text


def test_a_pickled_record_finds_its_class_by_the_module_that_older_ones_name():
    record = Evaluations(np.zeros((1, 1)), np.ones((1, 1)), np.array([4.0]))
    stored = pickle.dumps(record, 0).replace(b"free.evaluations", b"free.log")
    assert b"free.log" in stored
    assert pickle.loads(stored).value.tolist() == [4]
