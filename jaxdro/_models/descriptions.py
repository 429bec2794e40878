"""An intersection's description, from those of its regions, and a test of whether it is empty."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdro._core.arrays import Vector, join, pad_last
from jaxdro._core.tracing import entry_point
from jaxdro._layers.support import Curved, Description, Rows
from jaxdro._numerics.derivatives import linearise
from jaxdro._numerics.polyhedra import conflicting_rows

# After so many iterations of cuts, a doubtful intersection is left for the solves to judge.
_MOST_CUTS = 50


def _stacked(blocks: list[Rows]) -> Rows:
    matrices, right_sides = zip(*blocks, strict=True)
    return join(*matrices, axis=0), join(*right_sides)


def intersected(parts: Sequence[Description]) -> Description:
    """In the coordinates u = (u₀, u₁, …), where each uᵢ keeps the constraints of part i.

    xi is center₀ + axes₀·u₀. Every other part must give the same xi:

        axes₀·u₀ − axesᵢ·uᵢ = centerᵢ − center₀
    """
    ends = np.cumsum([len(part.bounds) for part in parts]).tolist()
    starts = [0, *ends[:-1]]
    first = parts[0]

    def placed(index: int, matrix: Array) -> Array:
        """A matrix in uᵢ, as one in u."""
        return pad_last(matrix, ends[-1] - ends[index], before=starts[index])

    axes = placed(0, first.axes)
    inequalities = []
    equalities = []
    curved = []
    for index, part in enumerate(parts):
        G, h = part.inequalities
        A, b = part.equalities
        inequalities.append((placed(index, G), h))
        equalities.append((placed(index, A), b))
        curved += [Curved(own.limits, own.first + starts[index], own.size) for own in part.curved]
        if index:
            apart = part.center.ravel() - first.center.ravel()
            equalities.append((axes - placed(index, part.axes), apart))
    return Description(
        first.center,
        axes,
        bounds=sum((part.bounds for part in parts), ()),
        inequalities=_stacked(inequalities),
        equalities=_stacked(equalities),
        curved=tuple(curved),
    )


@entry_point()
def _linearised_limits(described: Description, u: Vector) -> tuple[Array, Array]:
    return linearise(described.limits, u)


def is_empty(described: Description) -> bool:
    """Whether Kelley's cutting planes prove it, on the host.

    A convex limit g lies above its tangent at u, so every v of the set meets the cut

        ∇g(u)ᵀv ≤ ∇g(u)ᵀu − g(u)

    The set is empty if the cuts conflict. Otherwise they give the next u.
    """
    A, b = map(np.asarray, described.equalities)
    dtype = described.axes.dtype
    eps = float(jnp.finfo(dtype).eps)
    normals = np.vstack([A, -A])
    right_sides = np.append(b, -b)
    u = np.zeros(A.shape[1])
    for iteration in range(_MOST_CUTS):
        values, slopes = map(np.asarray, _linearised_limits(described, u.astype(dtype)))
        if not np.isfinite(values.sum() + slopes.sum()):  # Outside a function's domain.
            u /= 2
            continue
        is_violated = values > eps**0.5 * (np.abs(slopes) @ np.abs(u))
        cuts = is_violated | (iteration == 0)
        if not cuts.any():
            break
        normals = np.vstack([normals, slopes[cuts]])
        right_sides = np.append(right_sides, (slopes @ u - values)[cuts])
        conflicting, u = conflicting_rows(normals, right_sides, eps)
        if conflicting.size:
            return True
    return False
