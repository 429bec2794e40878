"""Clarabel's proposal for a program: a point, or a certificate.

Its form is min ½xᵀPx + qᵀx with A·x + s = b and s in cones. A side's s is our slack, and its z our
dual. A fixed entry's z is minus our multiplier.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxdro._convex.cones.semidefinite import SemidefiniteCone
from jaxdro._convex.limits import Limits
from jaxdro._convex.program import Point
from jaxdro._core.status import Status
from jaxdro._sparse.interruption import present_interruption
from jaxdro._sparse.program import Assembled

_CLAIMS = {
    "Solved": Status.SUCCESS,
    "AlmostSolved": Status.SUCCESS,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "AlmostDualInfeasible": Status.UNBOUNDED,
    "MaxIterations": Status.MAX_STEPS,
    "CallbackTerminated": Status.MAX_STEPS,
}


class Units(NamedTuple):
    """Those of the entries and of the objective. A side beyond `farthest` of them is left out.

    `ridge` regularises the Newton systems. The default is Clarabel's own.
    """

    entries: np.ndarray
    cost: float
    farthest: float
    ridge: float = 1e-8


class Proposal(NamedTuple):
    """If it claims that there is no optimum, its x or its multipliers are the certificate."""

    claim: Status
    point: Point
    steps: int


def _packing(limits: Limits, flat: int) -> tuple[Any, list]:
    """The matrix that takes so many flat rows, and the curved ones, to Clarabel's; and its cones.

    It wants a triangle of a symmetric matrix, with √2 on the entries off the diagonal.
    """
    import clarabel
    from scipy import sparse

    blocks = [sparse.eye_array(flat)]
    cones = []
    for group in limits.curved:
        if not isinstance(group.cone, SemidefiniteCone):
            blocks.append(sparse.eye_array(group.rows))
            cones += [clarabel.SecondOrderConeT(group.cone.rows)] * group.copies
            continue
        size = math.isqrt(group.cone.rows)
        i, j = np.tril_indices(size)
        halves = np.tile(np.where(i == j, 0.5, 0.5**0.5), 2)
        places = np.tile(np.arange(len(i)), 2), np.append(i * size + j, j * size + i)
        blocks += [sparse.coo_array((halves, places), (len(i), size**2))] * group.copies
        cones += [clarabel.PSDTriangleConeT(size)] * group.copies
    return sparse.csr_array(sparse.block_diag(blocks)), cones


def _settings(tolerance: float, ridge: float, max_steps: int) -> Any:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.static_regularization_constant = ridge
    settings.max_iter = max_steps
    settings.tol_feas = tolerance
    settings.tol_gap_rel = tolerance
    settings.tol_gap_abs = tolerance
    settings.tol_infeas_rel = tolerance
    return settings


def propose(
    assembled: Assembled, units: Units, tolerance: float, max_steps: int, *, has_cost: bool = True
) -> Proposal:
    """Solve in these units. Without a cost, any feasible point will do."""
    import clarabel
    from scipy import sparse

    limits = assembled.program.limits
    size = limits.columns

    # A side's distance is sign·entry − offset. Far sides are left out.
    entry_of_side = np.r_[slice(*limits.below), slice(*limits.above)]
    signs = np.where(np.arange(len(entry_of_side)) < np.ptp(limits.below), 1.0, -1.0)
    curved = limits.curved_count
    is_flat = np.arange(len(signs)) < len(signs) - curved
    is_far = is_flat & (-limits.offsets > units.farthest * units.entries[entry_of_side])
    sides = np.flatnonzero(limits.present & ~is_far)
    fixed = np.flatnonzero(limits.fixed)

    # Clarabel's rows are entry + s = limit for the fixed entries, where s = 0, and then
    # −sign·entry + s = −offset for the sides. Each row and column is in its unit.
    every_entry = sparse.csr_array(sparse.vstack([sparse.eye_array(size), assembled.matrix]))
    chosen = np.append(fixed, entry_of_side[sides])
    row_units = units.entries[chosen]
    row_signs = np.append(np.ones(len(fixed)), -signs[sides])
    columns = sparse.diags_array(units.entries[:size])
    packing, cones = _packing(limits, len(chosen) - curved)
    A = packing @ sparse.diags_array(row_signs / row_units) @ every_entry[chosen] @ columns
    b = packing @ (np.append(limits.lower[fixed], -limits.offsets[sides]) / row_units)
    P = has_cost * sparse.triu(columns @ assembled.quadratic @ columns) / units.cost
    q = has_cost * assembled.program.c * units.entries[:size] / units.cost
    cones = [clarabel.ZeroConeT(len(fixed)), clarabel.NonnegativeConeT(len(sides) - curved), *cones]

    P = sparse.csc_matrix(P).sorted_indices()
    A = sparse.csc_matrix(A).sorted_indices()
    solver = clarabel.DefaultSolver(P, q, A, b, cones, _settings(tolerance, units.ridge, max_steps))
    interruption = present_interruption()
    solver.set_termination_callback(lambda _: interruption.is_pending)
    found = solver.solve()

    # Back to the program's units. A side that was left out has its distance and no dual.
    x = np.array(found.x) * units.entries[:size]
    z = packing.T @ np.array(found.z) * units.cost / row_units
    eq = np.zeros(len(limits.lower))
    eq[fixed] = -z[: len(fixed)]
    distances = signs * (every_entry @ x)[entry_of_side] - limits.offsets
    slack = np.maximum(np.where(limits.present, distances, 1), 0)
    slack[sides] = (packing.T @ np.array(found.s) * row_units)[len(fixed) :]
    dual = np.zeros(len(signs))
    dual[sides] = z[len(fixed) :]
    with np.errstate(over="ignore"):
        point = Point._make(part.astype(limits.lower.dtype) for part in (x, eq[size:], slack, dual))
    return Proposal(_CLAIMS.get(str(found.status), Status.STALLED), point, found.iterations)
