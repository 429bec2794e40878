"""Core files mean to us what they mean to HiGHS."""

import re

import highspy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jaxdro as jd
from jaxdro._smps.core_file import OBJECTIVE, RHS, read_core
from tests.support.two_stage import SMPS, row_limits


def by_highs(path):
    solver = highspy.Highs()
    solver.silent()
    assert solver.readModel(str(path)) != highspy.HighsStatus.kError
    lp = solver.getLp()
    stored = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    return lp, sparse.csc_array(stored, (lp.num_row_, lp.num_col_)).toarray()


def card(code, *fields):
    """A line of the fixed format."""
    line = f" {code:<3}"
    for start, field in zip((4, 14, 24, 39, 49), fields, strict=False):
        line = line.ljust(start) + str(field)
    return line


def random_core(rng, rows, columns, spaced):
    """Every sense with every kind of range and bound. The first row and column are stage one."""
    senses, head = rng.choice(list("ELG"), len(rows)), ["NAME          RANDOM"]
    if not spaced and rng.random() < 0.5:  # HiGHS reads no direction in the fixed format.
        head += ["OBJSENSE", "    MAX"]
    lines = [*head, "ROWS", card("N", "COST"), *map(card, senses, rows), "COLUMNS"]
    for j, column in enumerate(columns):
        for row in rows[j > 0 :]:
            lines.append(card("", column, row, round(rng.normal(), 3)))
        lines.append(card("", column, "COST", round(rng.normal(), 3)))
    sides, ranges = [card("", "RHS", "COST", 2.5)], []
    for row, sense in zip(rows, senses, strict=True):
        idle = sense != "E" and rng.random() < 0.3
        side = {"L": 1e30, "G": -1e30}[sense] if idle else round(rng.normal(), 3)
        sides.append(card("", "RHS", row, side))
        if not idle and rng.random() < 0.6:
            ranges.append(card("", "RNG", row, rng.choice([-2.0, 0.0, 3.0])))
    kinds = [[], [("UP", 4)], [("LO", -1), ("UP", 1e30)], [("FX", 2)], [("FR",)], [("PL",)]]
    kinds += [[("MI",), ("UP", -3)], [("LO", -1e30)]]
    bounds = [
        card(code, "BND", column, *value)
        for column in columns
        for code, *value in kinds[rng.integers(len(kinds))]
    ]
    return [*lines, "RHS", *sides, "RANGES", *ranges, "BOUNDS", *bounds, "ENDATA"]


@pytest.mark.parametrize("spaced", [False, True])
def test_random_cores(tmp_path, rng, spaced):
    rows, columns = ([f"{kind}{' ' * spaced}{i}" for i in range(6)] for kind in ("ROW", "COL"))
    periods = [card("", columns[i], rows[i], "", f"PART{' ' * spaced}{i}") for i in (0, 1)]
    (tmp_path / "p.tim").write_text("\n".join(["TIME", "PERIODS", *periods, "ENDATA"]))
    unchanged = card("", columns[1], rows[1], 0.0, "", 1.0)
    (tmp_path / "p.sto").write_text(f"STOCH\nINDEP DISCRETE ADD\n{unchanged}\nENDATA")
    for _ in range(30):
        (path := tmp_path / "p.mps").write_text("\n".join(random_core(rng, rows, columns, spaced)))
        (lp, matrix), p = by_highs(path), jd.read_smps(path)
        assert_allclose(np.block([[p.A, np.zeros((1, 5))], [p.T, p.W]]), matrix)
        assert_allclose([*p.c, *p.q, p.offset], [*lp.col_cost_, lp.offset_])
        assert_allclose(np.hstack([p.x_bounds, p.y_bounds]), [lp.col_lower_, lp.col_upper_])
        limits = row_limits(p.b, p.x_senses, p.x_ranges), row_limits(p.h, p.y_senses, p.y_ranges)
        assert_allclose(np.hstack(limits), [lp.row_lower_, lp.row_upper_])
        assert p.maximize == (lp.sense_ == highspy.ObjSense.kMaximize)


# HiGHS refuses a column whose entries lie apart, as those of `simple` do.
PUBLIC = [p for p in sorted(SMPS.glob("*/*.cor")) if p.stem not in ("integer_sslp", "simple")]


@pytest.mark.parametrize("path", PUBLIC, ids=lambda path: path.stem)
def test_public_cores(tmp_path, path):
    # HiGHS takes no word after this header.
    (copy := tmp_path / "core.mps").write_bytes(re.sub(rb"\nRHS .*", b"\nRHS", path.read_bytes()))
    (lp, matrix), core = by_highs(copy), read_core(path, [])
    tableau = np.zeros((len(core.senses) + 1, len(core.columns) + 1))
    tableau[*np.transpose(list(core.entries))] = list(core.entries.values())
    assert_allclose(tableau[:-1, :-1], matrix)
    assert_allclose(tableau[OBJECTIVE], [*lp.col_cost_, -lp.offset_])
    limits = row_limits(tableau[:-1, RHS], core.senses, np.inf)
    assert_allclose(limits, [lp.row_lower_, lp.row_upper_])
    bounds = [core.bounds.get(column, (0, np.inf)) for column in core.columns.values()]
    assert_allclose(np.transpose(bounds), [lp.col_lower_, lp.col_upper_])
