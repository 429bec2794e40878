"""The barrier-regularised linear or quadratic program in standard form."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar
from jaxdro._core.checks import (
    FINITE_NONNEGATIVE,
    POSITIVE,
    Leaf,
    Numbers,
    concrete,
    parameter,
    real_array,
)
from jaxdro._core.matrices import compact_matrix, is_psd, require_psd, symmetric_part
from jaxdro._core.precision import cast_floats, result_dtype, working_dtype
from jaxdro._core.sharding import automatically_sharded
from jaxdro._layers.central_path import BarrierProblem, BarrierSolution, central_point
from jaxdro._layers.primitive import map_batch
from jaxdro._numerics.interior_point.program import Point
from jaxdro._numerics.interior_point.standard_form import (
    Quadratic,
    StandardForm,
    analyse_rows,
    apply_quadratic,
)


class Recourse(BarrierProblem):
    """One program. `quadratic` may be None only if mu is 0."""

    q: Float[Array, " n"]
    matrix: Float[Array, "m n"]
    h: Float[Array, " m"]
    quadratic: Quadratic
    warm: Point | None = None

    def warm_start(self) -> Point | None:
        """The solution of a nearby program."""
        return self.warm

    def evaluate(self, y: Float[Array, " n"]) -> tuple[Scalar, Array, Array]:
        """The objective, h − Wy and −y."""
        return (self.q + apply_quadratic(self.quadratic, y) / 2) @ y, self.h - self.matrix @ y, -y

    def program(self) -> StandardForm:
        """The program in standard form."""
        quadratic, ridge = self.quadratic, self.eps * self.mu * jnp.ones_like(self.q)
        if quadratic is not None:
            quadratic += jnp.diag(ridge) if quadratic.ndim == 2 else ridge
        rows = analyse_rows(self.matrix)
        return StandardForm(jnp.bool(False), self.q, self.matrix, self.h, quadratic, rows)

    def faults(self, program: StandardForm) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """An indefinite quadratic term, and data that is not finite."""
        data = jax.tree.leaves((self.q, self.matrix, self.h, self.quadratic))
        finite = jnp.all(jnp.stack([jnp.all(jnp.isfinite(array)) for array in data]))
        convex = jnp.bool(True) if self.quadratic is None else is_psd(self.quadratic)
        return finite & ~convex, ~finite


def checked_quadratic(quadratic: Numbers | None, size: int) -> Leaf | None:
    """The quadratic term as a diagonal of shape (size,), or as matrices (..., size, size)."""
    if quadratic is None:
        return None
    quadratic = compact_matrix("quadratic", quadratic, size)
    require_psd("quadratic", quadratic)
    return quadratic if quadratic.ndim else quadratic * np.ones(size, quadratic.dtype)


def recourse(
    q: Numbers,
    W: Numbers,
    h: Numbers,
    *,
    eps: Numbers,
    mu: Numbers = 0.0,
    quadratic: Numbers | None = None,
) -> BarrierSolution:
    """Minimise qᵀy + ½yᵀQy − eps·Σ log y + eps·mu·‖y‖²/2 subject to Wy = h.

    As eps falls to 0 this tends to the program with y ≥ 0. For eps > 0 its solution is smooth in
    all the data. Leading axes of the arguments broadcast into a batch, and a W without them is
    shared, which is faster.

    Args:
        q: The linear cost, of shape (..., n).
        W: The constraint matrix, of shape (..., m, n). Rows may be redundant.
        h: The right-hand side, of shape (..., m).
        eps: The barrier weight. With mu = 0, `value` is within n·eps of the optimum.
        mu: The Tikhonov weight. Make it positive if the set of optimal y can be unbounded.
        quadratic: Q, positive semidefinite: a multiple of I, a diagonal, or (..., n, n).

    >>> print(f"{jd.recourse([0.0, 1.0], [[1.0, 1.0]], [1.0], eps=0.1).y[0]:.4f}")
    0.9099
    """
    q, W, h = real_array("q", q), real_array("W", W), real_array("h", h)
    if W.ndim < 2 or W.shape[-1] == 0:
        raise ValueError(f"`W` has shape {W.shape}, expected (..., m, n) with n at least 1.")
    for name, array, size, side in (("q", q, W.shape[-1], "column"), ("h", h, W.shape[-2], "row")):
        if array.shape[-1:] != (size,):
            raise ValueError(
                f"`{name}` has shape {array.shape}, expected (..., {size}): one entry for each "
                f"{side} of `W`, which has shape {W.shape}."
            )
    eps, mu = parameter("eps", eps, POSITIVE), parameter("mu", mu, FINITE_NONNEGATIVE)
    quadratic = checked_quadratic(quadratic, W.shape[-1])
    batches = {"q": q.shape[:-1], "W": W.shape[:-2], "h": h.shape[:-1], "eps": eps.shape}
    batches |= {"mu": mu.shape, "quadratic": () if quadratic is None else quadratic.shape[:-2]}
    try:
        np.broadcast_shapes(*batches.values())
    except ValueError:
        given = ", ".join(f"`{name}` {shape}" for name, shape in batches.items() if shape)
        raise ValueError(f"The batch shapes do not broadcast: {given}.") from None
    known_mu = concrete(mu)
    if quadratic is None and (known_mu is None or np.any(known_mu != 0)):
        quadratic = np.zeros(W.shape[-1])
    return _recourse(eps, mu, q, W, h, quadratic)


@jax.jit
@automatically_sharded
def _recourse(
    eps: Array, mu: Array, q: Array, matrix: Array, h: Array, quadratic: Array | None
) -> BarrierSolution:
    dtype = result_dtype(q, matrix, h)
    ranks = [0, 0, 1, 2, 1]
    if quadratic is not None:
        ranks.append(min(quadratic.ndim, 2))
        quadratic = symmetric_part(quadratic)
    problem = Recourse(eps, mu, q, matrix, h, quadratic)
    problem = jax.tree.map(lambda leaf: leaf.astype(working_dtype(dtype)), problem)
    return cast_floats(map_batch(central_point, problem, ranks), dtype)
