"""Whether a reported worst case is the true one, and what to say if it may be too low."""

import dataclasses
import enum
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import irregular
from jaxdro._models.uncertainty import Adversary, Functions
from jaxdro._trace.forms import Form

# Slight enough for x to stay in the functions' domain.
_NUDGE = 0.02


class Doubt(enum.IntEnum):
    """Why the true worst case may be above the reported one."""

    NONE = 0
    SEARCH = 1
    MODEL = 2
    KINK = 3
    BALL = 4
    BLACK_BOX = 5
    RULE = 6

    @property
    def message(self) -> str:
        """That reason, and what would be exact."""
        return f"This is a lower bound: the true worst case may be higher. {_REASONS[self]}"


class Caution(enum.IntEnum):
    """Why the true worst case may be below the reported one."""

    NONE = 0
    SUM = 1
    ENLARGED = 2

    @property
    def message(self) -> str:
        """That reason."""
        return f"This is a safe upper bound: the true worst case may be lower. {_CAUTIONS[self]}"


_CAUTIONS = {
    Caution.SUM: (
        "A sum of maxima has too many pieces, so each maximum is bounded by an affine function of "
        "xi. A sum with fewer terms is exact."
    ),
    Caution.ENLARGED: (
        "It is exact for the jd.SecondMoments set that encloses these jd.Moments, and for "
        "themselves if `mean_radius` is 0."
    ),
}
_REASONS = {
    Doubt.SEARCH: (
        "It comes from a search. jd.Counterpart() is exact for functions that are affine in xi, "
        "and jd.SequentialBilevel(curvature=...) gives a guarantee."
    ),
    Doubt.MODEL: (
        "It is that of a second-order model in xi, which is exact only for a quadratic. "
        "jd.monte_carlo tests the model, and jd.Samples is exact for any function."
    ),
    Doubt.KINK: (
        "A function has a kink in xi, which the second-order model of jd.Moments does not see, so "
        "the answer may be far from safe. jd.Counterpart() is exact if all the functions are "
        "maxima of affine functions of xi, and jd.Samples for any function."
    ),
    Doubt.BALL: (
        "It comes from a search of the ball, which is proven exact only for quadratics and for "
        "maxima of affine functions."
    ),
    Doubt.BLACK_BOX: (
        "It is the worst that was seen at x. To be exact, evaluate x at every point of a "
        "jd.Finite set."
    ),
    Doubt.RULE: (
        "A function's derivative in xi does not match its values. jd.Counterpart() is exact once "
        "its custom derivative rule is removed."
    ),
}


def probe_step(center: Array) -> Array:
    """A step from the nominal xi that no symmetry cancels."""
    return (1 + jnp.abs(center)) * irregular(1, center.size, center.dtype).reshape(center.shape)


def cancelled_terms(function: Callable[[Array], Array], x: Array) -> Array:
    """At a solution, a function's terms in x often cancel. A slight change of x shows them."""
    nudged = x * (1 + _NUDGE * irregular(1, len(x), x.dtype)[0])
    return jnp.nan_to_num(jnp.abs(function(nudged) - function(x)), posinf=0) / _NUDGE


def is_modelled(
    functions: Functions,
    forms: Sequence[Form],
    center: Array,
    degree: float,
    terms: Float[Array, " k"] | float = 0.0,
    *,
    has_hessians: bool,
) -> Bool[Array, " k"]:
    """Whether each function equals its Taylor polynomial of degree 1 or 2.

    Its form must say so, and its own value a long step away must confirm it. `terms` is the size of
    whatever else may cancel within it.
    """
    written = np.array([form.is_polynomial(degree) for form in forms], bool)
    if not written.any():
        return jnp.asarray(written)
    center = lax.stop_gradient(center)
    zero = jnp.zeros((), center.dtype)

    def along(t: Array) -> Array:
        return functions(center + t * probe_step(center))

    # Along that line, φ(0) + φ′(0) + ½·φ″(0) − φ(1) = 0. For a quadratic, φ″ = φ′(1) − φ′(0).
    slope = jax.jacrev(along)
    value = along(zero)
    first = slope(zero)
    taylor = [value, first]
    if max(form.degree for form in forms if form.is_polynomial(degree)) > 1:
        second = jax.jacfwd(slope)(zero) if has_hessians else slope(zero + 1) - first
        taylor.append(second / 2)
    parts = jnp.stack([*taylor, -along(zero + 1)])
    allowed = jnp.finfo(center.dtype).eps ** 0.5 * (jnp.sum(jnp.abs(parts), 0) + terms)
    return written & (jnp.abs(jnp.sum(parts, 0)) <= allowed)


def doubted(adversaries: Adversary, doubts: Bool[Array, " k"]) -> Adversary:
    """The stacked worst cases, with these flagged as lower bounds too."""
    own = adversaries.value_is_lower_bound
    return dataclasses.replace(adversaries, value_is_lower_bound=doubts | (own is not None and own))
