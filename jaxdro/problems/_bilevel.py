"""The two examples of the bilevel paper."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdro._models.sets.ellipsoid import Ellipsoid
from jaxdro._models.uncertainty import Uncertainty

_SPRINGS = 10
_STIFFNESS = 10.0
_GRAVITY = 9.81
_SUBSTEPS = 50


@dataclasses.dataclass(frozen=True, eq=False)
class RobustProblem:
    """The arguments of `minimize`, with a bound on the curvature in xi."""

    objective: Callable[..., Array]
    x0: np.ndarray
    uncertainty: Uncertainty
    constraints: Callable[..., Array] | None = None
    curvature: float | None = None


def _effort(x: Float[Array, " 10"], xi: Float[Array, " 10"]) -> Float[Array, ""]:
    return jnp.sum(x**2)


def _rope_end(x: Float[Array, " 10"], xi: Float[Array, " 10"]) -> Float[Array, " 2"]:
    """How far the rope's end falls short of 5, and how far its speed exceeds 1, at time 10."""
    x = jnp.asarray(x)
    stiffness = _STIFFNESS + jnp.asarray(xi)
    step = 1 / _SUBSTEPS
    # At rest, each spring of length 1 is stretched by the weight of the masses below it.
    stretched = 1 + _GRAVITY / _STIFFNESS * np.arange(_SPRINGS, 0, -1)
    hanging = np.stack([np.zeros(_SPRINGS + 1), -np.append(0, np.cumsum(stretched))])

    def acceleration(position: Array, control: Array) -> Array:
        # A spring that spans d pulls with the force k·(‖d‖ − 1)·d/‖d‖.
        spans = jnp.diff(position)
        pull = stiffness * (1 - lax.rsqrt(spans[0] ** 2 + spans[1] ** 2)) * spans
        free = jnp.diff(pull, append=0) - jnp.array([[0], [_GRAVITY]], x.dtype)
        return jnp.concatenate([jnp.array([[control], [0]]), free], 1)

    def runge_kutta(state: tuple[Array, Array], control: Array) -> tuple[tuple[Array, Array], None]:
        """The classical method for z″ = a(z), with its inner velocities eliminated."""
        z, v = state
        a1 = acceleration(z, control)
        a2 = acceleration(z + step / 2 * v, control)
        a3 = acceleration(z + step / 2 * v + step**2 / 4 * a1, control)
        a4 = acceleration(z + step * v + step**2 / 2 * a2, control)
        position = z + step * v + step**2 / 6 * (a1 + a2 + a3)
        velocity = v + step / 6 * (a1 + 2 * a2 + 2 * a3 + a4)
        return (position, velocity), None

    start = jnp.asarray(hanging, x.dtype), jnp.zeros(hanging.shape, x.dtype)
    (z, v), _ = lax.scan(runge_kutta, start, jnp.repeat(x, _SUBSTEPS))
    return jnp.stack([5 - z[0, -1], v[0, -1] - 1])


def rope() -> RobustProblem:
    """Move the end of a hanging elastic rope, whose ten spring constants are uncertain, cheaply.

    x holds the acceleration of the top in each of ten seconds. The masses are 1, and the motion is
    integrated by 500 steps of the classical Runge–Kutta method. The curvature, 0.02, is
    empirical: sampled Hessians reach 0.018.
    """
    return RobustProblem(
        objective=_effort,
        x0=np.zeros(10),
        uncertainty=Ellipsoid(np.zeros(_SPRINGS), 1.0),
        constraints=_rope_end,
        curvature=0.02,
    )


def _away(x: Float[Array, " 2"], xi: Float[Array, " 2"]) -> Float[Array, ""]:
    return -(x[0] ** 2) - (x[1] - 1) ** 2


def _disc(x: Float[Array, " 2"], xi: Float[Array, " 2"]) -> Float[Array, " 1"]:
    return (2 * x @ xi - 1 - xi @ xi)[None]


def indefinite_example() -> RobustProblem:
    """The paper's (104), whose Hessian in x is negative definite. Its solution is (0, −1).

    The paper lets xi range over the plane. A disc of radius 10 holds every maximiser that counts.
    """
    return RobustProblem(
        objective=_away,
        x0=np.array([0.5, 0.0]),
        uncertainty=Ellipsoid(np.zeros(2), 10.0),
        constraints=_disc,
        curvature=0.0,
    )
