"""The min-max subproblem (41), as one convex QCQP.

With P = R·Rᵀ = −L_ww and g = H_w + L_wx·Δx, duality turns each lower problem into

    min ½‖v‖² − Bᵀλ   subject to   R·v + B_wᵀ·λ = g,   λ ≥ 0,

which unlike the paper's form needs no inverse of P. Constraints are elastic, so it is feasible.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Scalar, largest, positive_or, select
from jaxdro._core.status import Status
from jaxdro._core.threads import in_turn
from jaxdro._numerics.control import while_loop
from jaxdro._numerics.convex.smooth import smooth_program
from jaxdro._numerics.convex.subproblem import solve_inequalities, solve_scaled
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.sqp.curvature import convexify
from jaxdro._solvers.bilevel.problem import Expansion, MinMax, Unknowns


class Step(NamedTuple):
    """The subproblem's answer.

    Attributes:
        change: The change in every unknown.
        sizes: Each function's size, and after them each equality's.
        proximal: What was added to each −L_ww to make it definite.
        reach: Twice |Δw| and the Newton step of L_w: the weights ρ̂ of the merit function.
        leftover: The worst relative violation that the subproblem had to leave.
        elastic: Whether it chose to leave one.
    """

    change: Unknowns
    sizes: Float[Array, " k+l"]
    proximal: Float[Array, "k p p"]
    reach: Float[Array, "k p"]
    leftover: Scalar
    elastic: Bool[Array, ""]


def _sizes(here: Expansion, extent: Array) -> Float[Array, " k+l"]:
    def each(part: Array) -> Array:
        return jnp.max(jnp.abs(part).reshape(len(part), -1), 1)

    violated = here.raised.at[0].set(jnp.abs(here.raised[0]) / 100)
    parts = [
        each(here.by_x * extent),
        each(here.by_w),
        each(here.mixed * extent),
        each(here.bend) / 100,
        violated,
    ]
    equalities = jnp.maximum(
        jnp.max(jnp.abs(here.eq_jacobian * extent), 1), jnp.abs(here.equalities)
    )
    return jnp.append(jnp.max(jnp.stack(parts), 0), equalities)


def solve_subproblem(
    problem: MinMax, at: Unknowns, here: Expansion, hessian: Array, caution: Scalar, last: Step
) -> Step:
    """Solve (41). `caution` is the least relative curvature in x and in w."""
    flat, count, dtype = problem.flat, len(here.raised), at.x.dtype
    extent = flat.extent(at.x)
    curved = hessian * extent * extent[:, None]
    sizes = _sizes(here, extent)
    # Near a minimum the slope vanishes, and the curvature gives the objective's size.
    sizes = sizes.at[0].max(
        jnp.where(jnp.any(at.upper[1:] > 0), last.sizes[0] / 10, largest(curved))
    )
    sizes = jnp.where(last.elastic, last.sizes, positive_or(sizes, 1))
    size, eq_size = jnp.split(sizes, [count])
    by_x, mixed = here.by_x * extent / size[:, None], here.mixed * extent / size[:, None, None]
    by_w, raised = here.by_w / size[:, None], here.raised / size
    eq_rows, eq_values = here.eq_jacobian * extent / eq_size[:, None], here.equalities / eq_size

    concavity = (here.limit_bend - here.bend) / size[:, None, None]
    values, vectors = in_turn(jnp.linalg.eigh, concavity)
    floor = caution * jnp.maximum(jnp.max(jnp.abs(mixed), (1, 2)), jnp.max(jnp.abs(by_w), 1) + 1e-2)
    values = jnp.maximum(values, floor[:, None])
    roots = vectors * jnp.sqrt(values)[:, None]
    definite = roots @ roots.mT

    active = jnp.append(at.upper[1:] * size[1:] > 1e-4 * size[0], jnp.ones(len(eq_size), bool))
    exact = curved / size[0]
    damping = jnp.full_like(extent, caution**2)
    model, _ = convexify(exact, damping, jnp.concatenate([by_x[1:], eq_rows]), active)
    added = model - exact - jnp.diag(damping)
    price = 1e5 if dtype == jnp.float64 else 1e3
    start = 0 * extent, jnp.ones_like(at.lower) / 10, jnp.zeros_like(at.w), jnp.ones((), dtype)
    y0, unravel = ravel_pytree(start)

    def stationarity(y: Array) -> Array:
        u, lower, v, _ = unravel(y)
        pushed = jnp.einsum("kpq,kq->kp", roots, v) + jnp.einsum("kb,kbp->kp", lower, here.normals)
        return (pushed - mixed @ u).ravel()

    def solve(guess: Array) -> tuple:
        def functions(y: Array) -> tuple[Scalar, Array]:
            u, lower, v, spare = unravel(y)
            worst = raised + by_x @ u + jnp.sum(v**2, 1) / 2 - jnp.sum(lower * here.limits, 1)
            missed = eq_values + eq_rows @ u
            rows = [
                worst[1:] - spare,
                missed - spare,
                -missed - spare,
                -spare[None],
                -lower.ravel(),
            ]
            if flat.bounds is not None:
                gaps = jnp.concatenate([flat.bounds[0] - at.x, at.x - flat.bounds[1]]) / jnp.tile(
                    extent, 2
                )
                rows.append(jnp.where(gaps > -jnp.inf, gaps + jnp.append(-u, u), -1))
            return worst[0] - raised[0] + u @ (
                model @ u / 2 - added @ guess
            ) + price * spare, jnp.concatenate(rows)

        rows = jax.jacfwd(stationarity)(y0)
        present = jnp.ones(jax.eval_shape(functions, y0)[1].shape, bool)
        found = solve_scaled(smooth_program(Partial(functions), present, rows, by_w.ravel(), y0))
        return unravel(found.point.x), found.point.dual, found.status == Status.SUCCESS

    # Convexifying makes convergence linear. So near a solution the added curvature is cancelled at
    # a guess of the exact step: first the step itself, and then the limit that the two point to.
    def attempt(carry: tuple) -> tuple:
        best, guess, tries, _ = carry
        found = solve(guess)
        u = found[0][0]
        rate = jnp.clip(safe_divide((u - guess) @ guess, guess @ guess), 0, 0.97)
        trusted = found[2] & (largest(u) < 0.2)
        again = trusted & (tries < 2) & (largest(added @ u) > 1e-3 * largest(exact) * largest(u))
        return (
            select((tries == 0) | trusted, found, best),
            guess + (u - guess) / (1 - rate),
            tries + 1,
            again,
        )

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, extent))
    ((u, _, _, spare), duals, _), *_ = while_loop(
        lambda carry: carry[3], attempt, (blank, 0 * extent, jnp.int32(0), jnp.bool(True))
    )
    upper, above, below, unspent = jnp.split(
        duals, np.cumsum([count - 1, len(eq_size), len(eq_size)])
    )

    # The QCQP leaves the lower problem of an inactive constraint undetermined.
    def lower_problem(
        slope: Array, matrix: Array, normals: Array, limits: Array
    ) -> tuple[Array, Array]:
        found, _, multipliers = solve_inequalities(-slope, matrix, normals, -limits)
        return found.point.x, multipliers

    dw, lower = jax.vmap(lower_problem)(by_w + mixed @ u, definite, here.normals, here.limits)
    forces = jnp.einsum("kpq,kp->kq", vectors, here.lower_forces(at) / size[:, None])
    change = Unknowns(
        x=u * extent,
        w=dw,
        lower=lower * size[:, None] - at.lower,
        upper=jnp.append(1, upper * size[0] / size[1:]) - at.upper,
        eq=(above - below) * size[0] / eq_size - at.eq,
    )
    return Step(
        change=change,
        sizes=sizes,
        proximal=(definite - concavity) * size[:, None, None],
        reach=2 * jnp.abs(dw)
        + jnp.minimum(jnp.abs(jnp.einsum("kpq,kq->kp", vectors, forces / values)), 2),
        leftover=spare,
        elastic=unspent[0] < 1e-3 * price,
    )
