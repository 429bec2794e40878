"""The manual's SMPS problem, and edited copies of it.

Stock bought at 2 is shipped at 1, and what it leaves of the demand is rushed at 6. It is best to
buy 4, for a mean cost of 17.5. Against the worst quarter it is best to buy 8, for a cost of 24.
"""

from pathlib import Path

from numpy.testing import assert_array_equal

DEPOT = Path(__file__).parents[2] / "docs/depot/depot"
FILES = {end: DEPOT.with_suffix(f".{end}").read_text() for end in ("cor", "tim", "sto")}


def assert_is_depot(problem):
    expected = {
        "c": [2.0],
        "A": [[1.0]],
        "b": [10.0],
        "q": [1.0, 6.0],
        "T": [[-1.0], [0.0]],
        "W": [[1.0, 0.0], [1.0, 1.0]],
        "h": [[0.0, 2.0], [0.0, 4.0], [0.0, 8.0]],
        "probs": [0.25, 0.5, 0.25],
    }
    for name, array in expected.items():
        assert_array_equal(getattr(problem, name), array, err_msg=name, strict=True)
    assert (problem.x_senses, problem.y_senses, problem.maximize) == ("L", "LG", False)


def write_depot(folder, *edits, encoding="utf-8", **texts):
    """The core's path. `texts` replace whole files, and each (old, new) edits all three."""
    texts = FILES | texts
    for old, new in edits:
        assert any(old in text for text in texts.values()), old
        texts = {ending: text.replace(old, new) for ending, text in texts.items()}
    for ending, text in texts.items():
        (folder / f"depot.{ending}").write_bytes(text.encode(encoding))
    return folder / "depot.cor"


def core_with(*lines):
    """The core file with more lines before its end."""
    return FILES["cor"].replace("ENDATA", "\n".join([*lines, "ENDATA"]))


def stoch(*lines):
    """A stoch file of these lines."""
    return "\n".join(["STOCH", *lines, "ENDATA"])
