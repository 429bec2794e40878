"""A small SMPS problem, and edited copies of it.

Stock bought at 2 is shipped at 1, and what it leaves of the demand is rushed at 6. It is best to
buy 4, for a mean cost of 17.5. Against the worst quarter it is best to buy 8, for a cost of 24.
"""

from numpy.testing import assert_array_equal

FILES = {
    "cor": """\
* A depot that buys before it knows the demand.
NAME          DEPOT
ROWS
 N  COST
 L  BUDGET
 L  STOCK
 G  DEMAND
COLUMNS
    BUY       COST      2.0            BUDGET    1.0
    BUY       STOCK     -1.0
    SHIP      COST      1.0            STOCK     1.0
    SHIP      DEMAND    1.0
    RUSH      COST      6.0            DEMAND    1.0
RHS
    RHS       BUDGET    10.0           DEMAND    5.0
ENDATA
""",
    "tim": """\
TIME          DEPOT
PERIODS
    BUY       BUDGET                   NOW
    SHIP      STOCK                    LATER
ENDATA
""",
    "sto": """\
STOCH         DEPOT
INDEP         DISCRETE
    RHS       DEMAND    2.0            LATER     0.25
    RHS       DEMAND    4.0            LATER     0.5
    RHS       DEMAND    8.0            LATER     0.25
ENDATA
""",
}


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
