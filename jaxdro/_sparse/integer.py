"""HiGHS's proposal for the integers of a linear program, and its bound on the optimum."""

from typing import Any, NamedTuple

import numpy as np

from jaxdro._convex.check import accuracy
from jaxdro._core.status import Status
from jaxdro._sparse.interruption import present_interruption
from jaxdro._sparse.program import Assembled, OperatorProgram, assemble
from jaxdro._sparse.solve import fault_of, measured, natural_units

# A bound on the search, so that it ends.
_MOST_NODES = 10**7
# How far HiGHS may leave a row or an integer. With its own 1e-6, a binary that switches a large
# bound is often only nearly 0.
_FEASIBILITY = 1e-8
# HiGHS's kSolutionStatusFeasible.
_HAS_FEASIBLE_POINT = 2

_STATUSES = {
    "kOptimal": Status.SUCCESS,
    "kInfeasible": Status.INFEASIBLE,
    "kInterrupt": Status.MAX_STEPS,
    "kSolutionLimit": Status.MAX_STEPS,
}


class Integers(NamedTuple):
    """`x` is NaN if no feasible point was found. `bound` lies below the optimum."""

    x: Any
    bound: Any
    status: Any
    nodes: Any


def _highs(
    assembled: Assembled, is_integer: np.ndarray, sizes: np.ndarray, cost: np.ndarray
) -> Any:
    """With each entry in units of its size."""
    import highspy
    from scipy import sparse

    limits = assembled.program.limits
    count = limits.columns
    matrix = sparse.csc_array(assembled.matrix * sizes[:count] / sizes[count:, None])
    lower = limits.lower / sizes
    upper = limits.upper / sizes
    program = highspy.HighsLp()
    program.num_row_, program.num_col_ = matrix.shape
    program.col_cost_ = cost * sizes[:count]
    program.col_lower_, program.row_lower_ = np.split(lower, [count])
    program.col_upper_, program.row_upper_ = np.split(upper, [count])
    program.a_matrix_.start_ = matrix.indptr
    program.a_matrix_.index_ = matrix.indices
    program.a_matrix_.value_ = matrix.data
    kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
    program.integrality_ = [kinds[flag] for flag in is_integer.tolist()]

    highs = highspy.Highs()
    tolerance = accuracy(limits.lower.dtype).accept
    options = {
        "output_flag": False,
        "mip_rel_gap": tolerance,
        "mip_abs_gap": tolerance * accuracy(limits.lower.dtype).floor,
        "mip_feasibility_tolerance": _FEASIBILITY,
        "mip_max_nodes": _MOST_NODES,
        "small_matrix_value": 1e-12,  # The least that it allows.
    }
    for name, value in options.items():
        highs.setOptionValue(name, value)
    highs.passModel(program)
    interruption = present_interruption()

    def stop_if_asked(event: Any) -> None:
        if interruption.is_pending:
            event.interrupt()

    for hook in (highs.cbMipInterrupt, highs.cbSimplexInterrupt, highs.cbIpmInterrupt):
        hook.subscribe(stop_if_asked)
    highs.run()
    return highs


def _claim(highs: Any) -> str:
    return highs.getModelStatus().name


def best_integers(operator: OperatorProgram, is_integer: np.ndarray) -> Integers:
    """Data that is unfit is left for the solve that follows to report."""
    assembled = assemble(operator)
    program = assembled.program
    dtype = program.c.dtype
    nowhere = np.full_like(program.c, np.nan)
    if fault_of(assembled):
        return Integers(
            x=nowhere, bound=dtype.type(np.nan), status=np.int32(Status.STALLED), nodes=np.int32(0)
        )
    units = natural_units(assembled, measured(program, dtype.type(0)))
    # Powers of 2 keep whole coefficients in proportion, which HiGHS makes use of.
    sizes = np.exp2(np.round(np.log2(units.entries)))
    sizes[: len(nowhere)][is_integer] = 1
    cost_unit = np.exp2(np.round(np.log2(units.cost)))
    highs = _highs(assembled, is_integer, sizes, program.c / cost_unit)

    info = highs.getInfo()
    has_point = info.primal_solution_status == _HAS_FEASIBLE_POINT
    status = _STATUSES.get(_claim(highs), Status.STALLED)
    if _claim(highs) in ("kUnbounded", "kUnboundedOrInfeasible"):
        # The relaxation has a ray, so with one feasible point there is no optimum (Meyer, 1974).
        highs = _highs(assembled, is_integer, sizes, np.zeros(len(nowhere)))
        has_point = _claim(highs) == "kOptimal"
        status = Status.UNBOUNDED if has_point else _STATUSES.get(_claim(highs), Status.STALLED)
    x = np.round(highs.getSolution().col_value) if has_point else nowhere
    present_interruption().is_pending &= not has_point
    bound = dtype.type(info.mip_dual_bound * cost_unit)
    nodes = np.int32(max(info.mip_node_count, 0))
    return Integers(x=x.astype(dtype), bound=bound, status=np.int32(status), nodes=nodes)
