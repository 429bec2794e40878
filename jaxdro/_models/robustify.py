"""`robustify`: a function of (x, xi) turned into its worst case, a function of x."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jaxdro._core.caller import warn_caller
from jaxdro._core.calls import checked_args, require_callable
from jaxdro._core.checks import Numbers
from jaxdro._core.precision import working_dtype
from jaxdro._core.result import Readable
from jaxdro._core.status import ConvergenceWarning, Status
from jaxdro._core.tracing import entry_point
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.spectral.smoothing import Smoothing, as_smoothing
from jaxdro._models.conic.dual import Dualised
from jaxdro._models.conic.expressions import Expressions
from jaxdro._models.conic.fallback import by_cones
from jaxdro._models.conic.pattern import Pattern
from jaxdro._models.conic.subject import Subject
from jaxdro._models.conic.worst import worst_cases
from jaxdro._models.decided import AtDecision, Decided, checked_decision
from jaxdro._models.exactness import Doubt, doubted, is_modelled
from jaxdro._models.uncertainty import Adversary, Model, Uncertainty, each, require_uncertainty
from jaxdro._trace.forms import form_of
from jaxdro._trace.functions import Traced, as_traced
from jaxdro._trace.smoothing import has_kinks


class Robustified(Readable):
    """The function (x, *args) -> worst-case value that `robustify` returns."""

    f: Callable[..., Any]
    uncertainty: Uncertainty
    smoothing: Smoothing | None

    def __call__(self, x: PyTree, *args: Any) -> Float[Array, "..."]:
        """The worst case of each entry of f(x, xi, *args)."""
        return self._run(x, args, adversary=False)

    def worst_case(self, x: PyTree, *args: Any) -> Adversary:
        """What attains the unsmoothed worst case: points, weights, or a mean and a covariance."""
        return self.uncertainty.arranged(self._run(x, args, adversary=True))

    def _run(self, x: PyTree, args: tuple, *, adversary: bool) -> Any:
        decided = Decided(self.f, self.uncertainty, checked_decision(x), checked_args(args))

        def by_model() -> Any:
            found, misses_kinks = _evaluate(decided, self.smoothing, adversary)
            if misses_kinks:
                warn_caller(Doubt.KINK.message, ConvergenceWarning)
            return found

        def conic(with_cones: Dualised, pattern: Pattern) -> Any:
            own = eqx.tree_at(lambda d: d.uncertainty, decided, with_cones)
            return _evaluate_conic(own, pattern, self.smoothing, adversary)

        def quietly() -> Any:
            found, _ = _evaluate(decided, self.smoothing, adversary)
            return found

        has_model = self.uncertainty.model_degree > 0
        if has_model and not self.uncertainty.overlooks_kinks:
            return by_model()
        return by_cones(
            _subject(decided),
            working_dtype(decided.dtype),
            conic,
            by_model,
            spare=quietly if has_model else None,
            only_at_kinks=has_model,
        )


def _entries(f: Callable[[PyTree], Array], _: Array, xi: PyTree) -> Array:
    return f(xi).ravel()


def _subject(decided: Decided) -> Subject:
    assert isinstance(decided.uncertainty, Dualised)
    return Subject(Partial(_entries, decided.f), decided.uncertainty, 0)


@entry_point(eqx.filter_jit)
def _evaluate_conic(
    decided: Decided, pattern: Pattern, smoothing: Smoothing | None, adversary: bool
) -> Any:
    bound = AtDecision(decided)
    bound(bound.uncertainty.example())  # The call notes the shape that `restore` needs.
    dtype = working_dtype(decided.dtype)
    gap = None if adversary or smoothing is None else jnp.asarray(smoothing.tau, dtype)
    found = worst_cases(Expressions(_subject(decided), pattern, dtype), gap)
    if adversary:
        return bound.restore(found.adversaries)
    return bound.restore(nan_unless_success(found.values, found.statuses == Status.SUCCESS))


def _traced(bound: AtDecision) -> Traced:
    return as_traced(jax.make_jaxpr(lambda xi: bound(xi))(bound.uncertainty.example()))


def _adversaries(bound: AtDecision, models: Model) -> Adversary:
    uncertainty = bound.uncertainty
    values, found = each(uncertainty.worst, models)
    exact = jnp.ones(len(values), bool)
    if uncertainty.model_degree < math.inf:
        forms = [form_of(_traced(bound))] * len(values)
        exact = is_modelled(
            bound,
            forms,
            uncertainty.example(),
            uncertainty.model_degree,
            has_hessians=bound.has_all_orders,
        )
    return doubted(found, ~exact)


@entry_point(eqx.filter_jit)
def _evaluate(decided: Decided, smoothing: Smoothing | None, adversary: bool) -> tuple[Any, bool]:
    """Also whether the set overlooks a kink."""
    bound = AtDecision(decided)
    uncertainty = bound.uncertainty
    models = bound.models()
    found: Any
    if adversary:
        found = _adversaries(bound, models)
    elif smoothing is None:
        found = each(lambda model: uncertainty.worst(model)[0], models)
    else:
        found = each(lambda model: uncertainty.smoothed(model, smoothing), models)
    return bound.restore(found), uncertainty.overlooks_kinks and has_kinks(_traced(bound))


def robustify(
    f: Callable[..., Any], uncertainty: Uncertainty, *, smoothing: Smoothing | Numbers | None = None
) -> Robustified:
    """The worst case of f(x, xi, *args) over the uncertainty, as a function of (x, *args).

    It is exact for `Samples`, `SinkhornBall` and `Finite`, and a `WassersteinBall` is searched. For
    `Moments` and `Ellipsoid` it is the exact worst case of the second-order expansion of f in xi,
    and for other regions that of the first-order one. Under `Moments` and `SecondMoments`, a
    maximum of affine functions of xi gets its own worst case, as from `Counterpart`.

    If f returns an array, each entry gets its own worst case. The result is differentiable in x,
    the arguments and the set, so it serves as a loss.

    Args:
        f: A JAX function. x may be any pytree.
        uncertainty: Any set.
        smoothing: None for the exact value, which has kinks. Otherwise a smooth upper bound, as for
            `trust_region`; except on a second-order expansion, it adds at most `tau`.

    >>> robust = jd.robustify(lambda x, xi: (x - xi) ** 2, jd.Ellipsoid(0.0, 1.0))
    >>> print(robust(2.0), robust.worst_case(2.0).point)
    9.0 -1.0
    """
    require_callable("f", f)
    require_uncertainty(uncertainty)
    return Robustified(f, uncertainty, as_smoothing(smoothing))
