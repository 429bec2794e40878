"""What the core and time files mean, and the many ways to write the same problem."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.support.smps import FILES, assert_is_depot, core_with
from tests.support.two_stage import highs_value

pytestmark = pytest.mark.filterwarnings("error")
INF = np.inf


def test_the_depot(read):
    problem = read()
    assert_is_depot(problem)
    assert problem.names == ("BUY",)
    assert highs_value(problem) == pytest.approx(17.5)


SAME = {
    "tabs": [("    ", "\t")],
    "CRLF": [("\n", "\r\n")],
    "CR": [("\n", "\r")],
    "blank lines": [("\n", "  \n\n")],
    "no final newline": [("ENDATA\n", "ENDATA")],
    "Ctrl-Z": [("ENDATA\n", "ENDATA\n\x1a")],
    "NUL padding": [("\n", "\0\0\n")],
    "accents composed two ways": [("SHIP      STOCK", "E\u0301 STOCK"), ("SHIP", "É")],
    "numbers": [("10.0", ".100000E+02"), ("6.0", "+6."), ("8.0", "0.8D1")],
    "stars and brackets": [("SHIP", "*S*(1)"), ("DEMAND", "D[*]")],
    "no problem names": [("DEPOT", "")],
    "no title": [("NAME          DEPOT\n", "")],
    "other problem name": [("TIME          DEPOT", "TIME two words")],
    "lower case": [("ROWS", "rows"), (" L ", " l "), ("ENDATA", "endata")],
    "other period names": [("LATER     0", "PERIOD2   0")],
    "no period names": [("NOW", ""), ("LATER", "")],
    "RHS in another case": [("RHS       BUDGET", "rhs BUDGET")],
    "RHS under another name": [("RHS       BUDGET", "B BUDGET")],
    "RHS under one name": [("RHS       ", "B ")],
    "RHS without a name": [("RHS       BUDGET", "BUDGET")],
    "words after headers": [("PERIODS", "PERIODS LP"), ("RHS\n", "RHS RIGHT\n")],
    "OBJSENSE": [("ROWS", "OBJSENSE\n MIN\nROWS")],
    "OBJSEN": [("ROWS", "OBJSEN\nMIN\nROWS")],
    "OBJNAME": [("ROWS", "OBJNAME\n COST\nROWS\n N NOTE"), ("RHS\n", " BUY NOTE 7\nRHS\n")],
    "OBJNAME on one line, last": [(" N  COST", " N NOTE\n N COST"), ("5.0\n", "5\nOBJNAME COST\n")],
    "comments after $": [("-1.0", "-1 $ uses 2"), ("ROWS", "ROWS $three"), ("NOW", "NOW $ t 1")],
    "whole lines of comment": [("COLUMNS", "$ next\n  * and 1\nCOLUMNS"), ("INDEP", "$x\nINDEP")],
    "names that begin with $": [("COST", "$COST"), ("SHIP", "$"), ("DEMAND", "D$")],
    "$ in a name and before a comment": [("COST", "$COST"), ("-1.0", "-1 $ uses 2")],
    "indented headers": [("\n", "\n  "), ("PERIODS", "PERIODS 2")],
    "data in column 1": [("\n    ", "\n"), ("\n ", "\n")],
    "headed NAME": [("TIME ", "NAME "), ("STOCH ", "NAME ")],
    "a time file without ENDATA": [("LATER\nENDATA\n", "LATER")],
    "notes after ENDATA": [("ENDATA\n", "ENDATA\nWritten in 1994.\n  See the paper\n")],
    "ENDATA twice": [("ENDATA\n", "ENDATA\nENDATA\n")],
    "a range on the objective": [("5.0\n", "5\nRANGES\n R COST 1\n")],
    "empty sections": [("5.0\n", "5.0\nRANGES\nBOUNDS\n"), ("INDEP", "BLOCKS DISCRETE\nINDEP")],
    "a column in pieces": [("BUY       STOCK     -1.0", ""), ("RHS\n", " BUY STOCK -1\nRHS\n")],
    "objective as first row": [("BUY       BUDGET", "BUY COST")],
    "objective last": [(" N  COST\n", ""), ("COLUMNS", " N COST\nCOLUMNS")],
    "a free row": [(" L  STOCK", " N NOTE\n L STOCK"), ("RHS\n", " BUY NOTE 7\nRHS\n")],
    "a zero given twice": [("5.0\n", "5.0\n RHS STOCK 0\n RHS STOCK 0\n")],
    "an explicit zero": [("RHS\n", " RUSH BUDGET 0\nRHS\n")],
    "random entry not in the core": [("DEMAND    5.0", "")],
}


@pytest.mark.parametrize("edits", SAME.values(), ids=SAME)
def test_other_spellings(read, edits):
    assert_is_depot(read(*edits))


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode(read, encoding, mark):
    marked = {ending: mark + text for ending, text in FILES.items()}
    problem = read(("BUY", "CAFÉ"), ("\n", "\r\n"), encoding=encoding, **marked)
    assert_is_depot(problem)
    assert problem.names == ("CAFÉ",)


def test_latin_1(read):
    # To Unicode, \x85 ends a line. To Windows it is an ellipsis.
    problem = read(("A depot", "Dépôt\x85 one"), ("BUY", "CAFÉ"), encoding="latin-1")
    assert_is_depot(problem)
    assert problem.names == ("CAFÉ",)


def test_spaces_in_fixed_format_names(read):
    renamed = ("BUY  ", "BUY 1"), ("STOCK ", "IN ST "), ("STOCK\n", "IN ST\n"), ("LATER", "DAY 2")
    problem = read(*renamed, ("RHS     ", "MY SIDE "), ("-1.0", "-1.0           $ is used up"))
    assert_is_depot(problem)
    assert problem.names == ("BUY 1",)
    with pytest.raises(ValueError, match=r"line 3: .* sum to 1\.1"):
        read(*renamed, ("0.5", "0.6"))


@pytest.mark.parametrize(
    ("lines", "value"),
    [
        ([" OTHER BUDGET 1", " DEMAND 1"], 17.5),
        (["RANGES", " FIRST BUDGET 2", " OTHER BUDGET 1"], 20.5),
        (["BOUNDS", " LO FIRST BUY 1", " UP OTHER BUY 1", " UP FIRST RUSH 1"], 19.75),
    ],
)
def test_only_the_first_set_is_read(read, lines, value):
    with pytest.warns(UserWarning, match="set OTHER is ignored") as caught:
        problem = read(cor=core_with(*lines))
    assert len(caught) == 1
    assert highs_value(problem) == pytest.approx(value)


def test_sets_that_merely_label_each_bound_are_all_read(read):
    with pytest.warns(UserWarning, match="all of them are read"):
        problem = read(cor=core_with("BOUNDS", " UP A BUY 9", " UP B SHIP 8", " UP C RUSH 7"))
    assert [*problem.x_bounds[1], *problem.y_bounds[1]] == [9, 8, 7]


def test_a_comment_never_swallows_data_silently(read):
    with pytest.raises(ValueError, match="'DEMNAD' is not a known row"):
        read(("RUSH      COST      6.0            DEMAND", "$RUSH COST 6 DEMNAD"))
    assert_is_depot(read(("RUSH", "$RUSH"), ("-1.0", "-1 $stock"), ("RHS\n", "$ COST 3\nRHS\n")))
    with pytest.warns(UserWarning, match=r"\$BUDGET 1.0 is read as a comment"):
        read(("BUDGET    1.0", "$BUDGET 1.0"))


def test_a_spaced_name_is_not_split_into_another_name_and_a_number(read):
    edits = ("COLUMNS", " G  DEMAND 2\nCOLUMNS"), ("DEMAND    2.0", "DEMAND 2  3.0")
    problem = read(*edits, sto="INDEP\n    RHS       DEMAND    2.0            1.0\nENDATA")
    assert_array_equal(problem.h, [0, 5, 3])


def test_an_infinite_right_hand_side_leaves_its_row_idle(read):
    problem = read(("10.0", "1e30"), ("8.0", "-1E+30"))
    assert (problem.b[0], problem.h[2, 1]) == (INF, -INF)
    assert highs_value(problem) == pytest.approx(10.5)


def test_data_after_the_end_is_pointed_out(read):
    with pytest.warns(UserWarning, match="line 17: this looks like data"):
        assert_is_depot(read(cor=FILES["cor"] + "BOUNDS\n UP B BUY 1\n"))


def test_a_guess_at_the_right_hand_side_is_pointed_out(read):
    with pytest.warns(UserWarning, match="RIGHT3, which is taken as the right-hand side") as caught:
        assert_is_depot(read(("RHS       DEMAND", "RIGHT3 DEMAND")))
    assert len(caught) == 1


def test_explicit_periods_need_no_order(read):
    time = (
        "TIME\nPERIODS EXPLICIT\n NOW\n LATER\nROWS\n COST NOW\n BUDGET NOW\n STOCK LATER\n"
        " DEMAND LATER\nCOLUMNS\n BUY NOW\n SHIP LATER\n RUSH LATER\nENDATA"
    )
    assert_is_depot(read((" L  BUDGET\n L  STOCK", " L STOCK\n L BUDGET"), tim=time))
    with pytest.raises(ValueError, match="the column RUSH is given no period"):
        read((" RUSH LATER\n", ""), tim=time)


@pytest.mark.parametrize("first_row", ["COST", "BUDGET"])
def test_a_first_stage_without_rows(read, first_row):
    problem = read(tim=f"TIME\nPERIODS\n BUY {first_row} NOW\n SHIP BUDGET LATER\nENDATA")
    assert problem.A.shape == (0, 1)
    assert highs_value(problem) == pytest.approx(17.5)


def test_an_empty_equality_row(read):
    problem = read(("COLUMNS", " E IDLE\nCOLUMNS"))
    assert problem.y_senses == "LGE"
    assert highs_value(problem) == pytest.approx(17.5)


@pytest.mark.parametrize("header", ["OBJSENSE MAX", "OBJSENSE\n    MAXIMIZE"])
def test_profits_and_a_constant(read, header):
    edits = ("COST      ", "COST -"), ("ROWS", f"{header}\nROWS")
    problem = read(*edits, cor=core_with(" RHS COST -20"))
    assert (problem.maximize, problem.offset, problem.c[0]) == (True, 20, -2)
    assert highs_value(problem) == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("sense", "given", "read_as", "width"),
    [
        ("L", 3, "L", 3),
        ("L", -3, "L", 3),
        ("G", 3, "G", 3),
        ("G", -3, "G", 3),
        ("E", 3, "G", 3),
        ("E", -3, "L", 3),
        ("E", 1e30, "G", INF),
        ("E", 0, "E", None),
        ("L", 0, "E", None),
    ],
)
def test_ranges(read, sense, given, read_as, width):
    core = core_with("RANGES", f" R BUDGET {given} STOCK {given}")
    problem = read((" L ", f" {sense} "), cor=core)
    assert (problem.x_senses, problem.y_senses) == (read_as, read_as + "G")
    if width is not None:
        assert [*problem.x_ranges, *problem.y_ranges] == [width, width, INF]


def test_ranges_and_bounds_move_the_optimum(read):
    assert highs_value(read(cor=core_with("RANGES", " BUDGET 2"))) == pytest.approx(20.5)
    assert highs_value(read(cor=core_with("BOUNDS", " UP B RUSH 1"))) == pytest.approx(19.75)


@pytest.mark.parametrize("name", ["BND", ""])
@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (["LO {} -2"], (-2, INF)),
        (["UP {} 3"], (0, 3)),
        (["UP {} 0"], (0, 0)),
        (["FX {} 3"], (3, 3)),
        (["FR {}"], (-INF, INF)),
        (["MI {}"], (-INF, INF)),
        (["PL {}"], (0, INF)),
        (["MI {}", "UP {} -1"], (-INF, -1)),
        (["UP {} -1", "LO {} -4"], (-4, -1)),
        (["LO {} -1e30", "UP {} Inf"], (-INF, INF)),
    ],
)
def test_bounds(read, bounds, expected, name):
    lines = [" " + line.format(f"{name} {column}") for column in ("BUY", "RUSH") for line in bounds]
    problem = read(cor=core_with("BOUNDS", *lines))
    assert_array_equal(np.transpose(problem.x_bounds), [expected])
    assert_array_equal(np.transpose(problem.y_bounds), [(0, INF), expected])


def test_a_negative_upper_bound_frees_the_lower(read):
    with pytest.warns(UserWarning, match="line 17: BUY has a negative upper bound"):
        problem = read(cor=core_with("BOUNDS", " UP B BUY -1"))
    assert_array_equal(problem.x_bounds, [[-INF], [-1]])
