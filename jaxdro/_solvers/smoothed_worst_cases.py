"""The functions of a robust problem as the homotopy sees them: their smoothed worst cases.

They are differentiated in three parts, joined by the chain rule: the user's functions give models,
the set's layer weighs these, and the weighted models give the gradients. So the layer, which takes
longest to compile, knows nothing of the user's functions.

For the worst case W of a model m(x) with the Jacobian J, and the weights w = ∇W held fixed,

    ∇W(m(x)) = ∇⟨w, m(x)⟩        ∇²W(m(x)) = ∇²⟨w, m(x)⟩ + Jᵀ·∇²W·J
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdro._core.arrays import Vector, join, pad_last, positive_or
from jaxdro._core.marks import apart
from jaxdro._layers.spectral.smoothing import Smoothing
from jaxdro._models.uncertainty import VALUE_SHARE, Adversary, Model, Uncertainty, each
from jaxdro._smooth.problem import ByFunction, Evaluation, Matrix, differentiate
from jaxdro._smooth.trial import Request
from jaxdro._solvers.solution import Adversaries
from jaxdro._solvers.statement import FlatProblem, Round, spread_points
from jaxdro._trace.stepwise.entry import ahead

Each = Float[Array, " k"]


class _Bounds(NamedTuple):
    """Smoothed worst cases, with the `scales` and `errors` of an `Evaluation`."""

    values: Each
    scales: Each
    errors: Each


class Layer(eqx.Module):
    """From models to smoothed worst cases. `relative` says that t is a share of their scales."""

    uncertainty: Uncertainty
    relative: bool = eqx.field(static=True)

    def sensitivities(self, models: Model) -> tuple[Each, Each]:
        """Each function's size, and how much the uncertainty can change it."""
        return each(self.uncertainty.sensitivity, lax.stop_gradient(models))

    def __call__(self, round_: Round, models: Model, first: int = 0) -> _Bounds:
        """Those of the functions from number `first` on. The objective is number 0."""
        uncertainty = self.uncertainty
        t = round_.t
        size, change = self.sensitivities(models)
        scales = jnp.maximum(change, VALUE_SHARE * size)
        # The round's scales stay fixed while it is solved. Until it has any, the point's own serve.
        fixed_scales = round_.scales[first : first + len(scales)]
        errors = t * positive_or(fixed_scales, positive_or(scales, 1))
        if self.relative:
            values = each(uncertainty.within, models, errors)
        else:
            values = each(lambda m: uncertainty.smoothed(m, Smoothing(t, t**2, t)), models)
        # A plain mean is not smoothed, and a constant added to the objective does no harm.
        errors = errors.at[0].multiply(first > 0 or change[0] > 0)
        return _Bounds(values, scales, errors * (self.relative and not uncertainty.is_smooth))


class _Weighed(NamedTuple):
    """`weights` are each value's slopes in its model, and `hessian` the layer's own curvature."""

    bounds: _Bounds
    weights: Model
    hessian: Matrix | None


def _paired(first: Model, second: Model) -> Each:
    """The inner product of the two models of each function."""
    products = jax.tree.leaves(jax.tree.map(jnp.multiply, first, second))
    return sum(jnp.sum(part.reshape(len(part), -1), 1) for part in products)  # type: ignore[return-value]


@ahead
def _weigh(
    layer: Layer, round_: Round, models: Model, slopes: Model | None, multipliers: Each
) -> _Weighed:
    """`slopes` are those of the models in x, along a last axis."""

    def total(models: Model) -> tuple[Array, _Bounds]:
        bounds = layer(round_, models)
        return jnp.sum(bounds.values), bounds

    gradient = jax.grad(total, has_aux=True)
    if slopes is None:
        weights, bounds = gradient(models)
        return _Weighed(bounds, weights, None)

    def along(slope: Model) -> tuple:
        return jax.jvp(gradient, (models,), (slope,), has_aux=True)

    # The `changes` are ∇²W·J, a column for each variable.
    weights, changes, bounds = jax.vmap(along, in_axes=-1, out_axes=(None, -1, None))(slopes)

    def curved(slope: Array, change: Array) -> Matrix:
        """Σₖ λₖ·Jₖᵀ·∇²Wₖ·Jₖ, over one array of the models."""
        shape = len(multipliers), -1, slope.shape[-1]
        weighted = multipliers[:, None, None] * change.reshape(shape)
        return jnp.einsum("kei,kej->ij", slope.reshape(shape), weighted)

    hessian = jnp.asarray(sum(jax.tree.leaves(jax.tree.map(curved, slopes, changes))))
    return _Weighed(bounds, weights, (hessian + hessian.T) / 2)


@apart
def _exact_worst_cases(uncertainty: Uncertainty, models: Model) -> tuple[Each, Adversary]:
    """The unsmoothed values, and what attains them."""
    return each(uncertainty.worst, models)


class SmoothedWorstCases(eqx.Module):
    """The objective's and the constraints', followed by the equalities."""

    flat: FlatProblem
    layer: Layer

    @property
    def _mixed(self) -> bool:
        """Whether kinks that move with xi are smoothed. A quadratic model would bend with them."""
        return self.layer.uncertainty.scenarios is not None

    @property
    def has_kinks(self) -> bool:
        """Whether the user's functions are smoothed too."""
        return self.flat.has_kinks(mixed=self._mixed)

    def models(self, flat: FlatProblem, x: Vector) -> Model:
        """Those of these functions at x."""
        uncertainty = self.layer.uncertainty
        expand = uncertainty.expand if flat.has_all_orders else uncertainty.interpolate
        return expand(lambda xi: flat.functions(x, xi))

    def _without_kinks(self, round_: Round) -> FlatProblem:
        uncertainty = self.layer.uncertainty
        points = self.layer.uncertainty.scenarios
        if points is None:
            points = jax.tree.map(lambda x: x[None], uncertainty.nominal())
        xis = spread_points(points)
        return self.flat.smoothed(round_, lax.stop_gradient(xis), mixed=self._mixed)

    def __call__(self, round_: Round, _: None, x: Vector) -> tuple[ByFunction, Any]:
        """The values alone."""
        flat = self._without_kinks(round_)
        bounds = self.layer(round_, self.models(flat, x))
        return join(bounds.values, flat.equalities(x)), None

    def exact(self, x: Vector) -> tuple[Each, Adversaries]:
        """The unsmoothed values, and what attains them."""
        return _exact_worst_cases(self.layer.uncertainty, self.models(self.flat, x))

    def evaluate(self, exact: bool, round_: Round, request: Request) -> tuple[Evaluation, None]:
        """What the smooth solver asks for."""
        x = request.x
        multipliers = request.multipliers
        flat = self._without_kinks(round_)
        count, equalities = flat.counts

        def twice(x: Vector) -> tuple[Model, Model]:
            # Under `vjp` a `custom_vjp` runs its forward rule, which takes forward mode too.
            models, _ = jax.vjp(lambda x: self.models(flat, x), x)
            return models, models

        if exact:
            slopes, models = jax.jacfwd(twice, has_aux=True)(x)
        else:
            slopes = None
            models = self.models(flat, x)
        worst = _weigh(self.layer, round_, models, slopes, multipliers[: 1 + count])

        def weighted(x: Vector) -> tuple[ByFunction, None]:
            return join(_paired(worst.weights, self.models(flat, x)), flat.equalities(x)), None

        at, _ = differentiate(weighted, x, multipliers, exact)
        equality_values = at.values[1 + count :]
        errors = pad_last(worst.bounds.errors, equalities)
        if self.has_kinks:  # Add the worst case of what smoothing them has changed.
            difference = jax.tree.map(jnp.subtract, models, self.models(self.flat, x))
            size, change = self.layer.sensitivities(difference)
            errors += join(size + change, jnp.abs(equality_values - self.flat.equalities(x)))
        at = at._replace(
            values=join(worst.bounds.values, equality_values),
            hessian=jax.tree.map(jnp.add, at.hessian, worst.hessian),
            scales=pad_last(worst.bounds.scales, equalities),
            errors=errors,
        )
        return at, None


class SearchedWorstCases(SmoothedWorstCases):
    """For a set that searches the functions themselves, which are then differentiated with it.

    The objective is searched apart from the constraints, so that each keeps its own form.
    """

    def _groups(self, flat: FlatProblem, x: Vector) -> list[Model]:
        """The model of the objective, and that of the constraints if there are any."""
        expand = self.layer.uncertainty.expand
        groups = [expand(lambda xi: flat.objective(x, xi)[None])]
        if flat.inequality_count:
            groups.append(expand(lambda xi: flat.constraints(x, xi)))
        return groups

    def __call__(self, round_: Round, _: None, x: Vector) -> tuple[ByFunction, Any]:
        """The values, with their scales and errors."""
        flat = self._without_kinks(round_)
        equalities = self.flat.equality_count
        found = [
            self.layer(round_, models, first) for first, models in enumerate(self._groups(flat, x))
        ]
        values, scales, errors = (join(*parts) for parts in zip(*found, strict=True))
        errors = pad_last(errors, equalities)
        if self.has_kinks:  # Those in x alone, which any one point shows.
            xi = self.layer.uncertainty.nominal()
            smooth = join(flat.functions(x, xi), flat.equalities(x))
            given = join(self.flat.functions(x, xi), self.flat.equalities(x))
            errors += jnp.abs(smooth - given)
        return join(values, flat.equalities(x)), (pad_last(scales, equalities), errors)

    def exact(self, x: Vector) -> tuple[Each, tuple[Adversary, Adversary | None]]:
        """The unsmoothed values, and what attains the objective's and the constraints'."""
        worst = self.layer.uncertainty.worst
        values, found = zip(*(each(worst, m) for m in self._groups(self.flat, x)), strict=True)
        of_objective = jax.tree.map(lambda a: a[0], found[0])
        of_constraints = found[1] if self.flat.inequality_count else None
        return join(*values), (of_objective, of_constraints)

    def evaluate(self, exact: bool, round_: Round, request: Request) -> tuple[Evaluation, None]:
        """What the smooth solver asks for."""
        functions = functools.partial(self, round_, None)
        at, (scales, errors) = differentiate(functions, request.x, request.multipliers, exact)
        return at._replace(scales=scales, errors=errors), None
