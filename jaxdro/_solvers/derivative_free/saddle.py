"""The test of second order: whether the Lagrangian bends down where the active pieces allow."""

import numpy as np

from jaxdro._solvers.derivative_free.evaluations import Vector
from jaxdro._solvers.derivative_free.iterate import Iterate
from jaxdro._solvers.derivative_free.working_set import ACTIVE_WEIGHT


def least_curvature(iterate: Iterate, spacing: float) -> tuple[float, Vector]:
    """Among directions that keep the active pieces together, and that direction in units."""
    domain = iterate.domain
    x = iterate.x
    tolerance = iterate.tolerance
    pieces = iterate.pieces()
    multipliers = pieces.multipliers
    room = domain.room(x)
    pushed = np.abs(multipliers @ pieces.gradients) * domain.unit > iterate.allowances[0]
    loose = domain.free & ~(pushed & (room.min(0) <= tolerance))
    variations = pieces.variations(domain.unit)
    held = multipliers * variations > ACTIVE_WEIGHT * iterate.scaling.scale
    normals = (pieces.gradients * domain.unit)[held][:, loose] / variations[held, None]
    # The null space of the active normals. Rows of zeros give each direction a singular value.
    padding = np.zeros((loose.sum(), loose.sum()))
    _, singular_values, directions = np.linalg.svd(np.vstack([normals, padding]))
    basis = directions[singular_values < tolerance**0.5].T
    direction = np.zeros(len(x))
    if not basis.size:
        return 0.0, direction
    # Symmetry can hold entries at their start, and no step has then shown their couplings.
    unmoved = np.flatnonzero(loose & (np.abs(domain.steps(domain.start, x)) <= tolerance))
    for scenario in iterate.working.active:
        iterate.modeller.measure_mixed(scenario, x, spacing, unmoved)
    hessian = iterate.pieces().curvature(multipliers, domain.unit)[loose][:, loose]
    eigenvalues, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    direction[loose] = basis @ vectors[:, 0]

    def length_within_bounds(step: Vector) -> float:
        return np.abs(np.clip(step, -room[0], room[1])).sum()

    return eigenvalues[0], max(direction, -direction, key=length_within_bounds)
