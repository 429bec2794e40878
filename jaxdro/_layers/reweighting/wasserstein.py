"""The Wasserstein ball on a finite support, through its one-dimensional dual.

The worst case is the least, over multipliers λ ≥ 0, of

    λ·radius + Σᵢ qᵢ·maxⱼ (lossⱼ − λ·costᵢⱼ).

That is piecewise linear in λ. Each piece is a plan that sends every entry's mass to one target, and
the optimum mixes a plan that spends more than the radius with one that spends no more.
"""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from jaxdro._core.arrays import Scalar, Vector, ceil_div, positive_or, select
from jaxdro._core.checks import NONNEGATIVE, Numbers, Parameter, Range, parameter, require_square
from jaxdro._core.precision import FEW_ROUNDINGS
from jaxdro._core.sharding import vary, varying_axes
from jaxdro._layers.primitive import nan_unless_success
from jaxdro._layers.reweighting.interface import Ambiguity, Sample, Search
from jaxdro._layers.reweighting.layer import Reweighting
from jaxdro._numerics.derivatives import at_minimiser, clip_rounding, implicit_root, safe_divide
from jaxdro._numerics.scalar_root import Probe, find_root

# The greatest λ, as a power of the greatest float. It leaves room for the product with a cost.
_CAP_POWER = 0.8
# Rows of the cost are worked on so many at a time, so that no member of a batch holds n² numbers.
_BLOCK = 8
# A Newton step of the smoothed dual is at most so many times the way so far: its slope may vanish.
_LONGEST_STEP = 4

Rows = Int32[Array, " rows"]


class Plan(NamedTuple):
    """For each entry, the shortfall of its target, and the cost of moving there."""

    shortfall: Float[Array, " n"]
    cost: Float[Array, " n"]


class Transport(NamedTuple):
    """The two plans of the optimum, by their targets, and the multiplier at which both are best."""

    dear: Int32[Array, " n"]
    cheap: Int32[Array, " n"]
    multiplier: Scalar


def _blocks(count: int) -> Int32[Array, "blocks rows"]:
    """The last block runs past the end."""
    size = min(_BLOCK, count)
    return jnp.arange(size * ceil_div(count, size), dtype=jnp.int32).reshape(-1, size)


def _targets(choose: Callable[[Float[Array, "rows n"]], Rows], cost: Array) -> Int32[Array, " n"]:
    """What is chosen in each row of the cost."""
    chosen = lax.map(lambda rows: choose(cost.at[rows].get(mode="clip")), _blocks(len(cost)))
    return chosen.ravel()[: len(cost)]


def _first_least(keys: Float[Array, "rows n"]) -> Rows:
    return lax.argmin(keys, 1, jnp.int32)


def _least_by(first: Array, second: Array, allowed: Bool[Array, "rows n"]) -> Rows:
    """In each row, the allowed column with the least `first`, and then the least `second`."""
    first = jnp.where(allowed, first, jnp.inf)
    tied = allowed & (first == jnp.min(first, 1, keepdims=True))
    return _first_least(jnp.where(tied, second, jnp.inf))


def _allowed(cost: Array, losses: Array) -> Array:
    return (cost < jnp.inf) & (losses > -jnp.inf)


class _SoftDual(NamedTuple):
    """The dual with soft maxima, around the exact λ, in units of the smoothing's width.

    Attributes:
        scores: lossⱼ − λ·costᵢⱼ, less the greatest in its row. Forbidden moves have -inf.
    """

    scores: Float[Array, "n n"]
    cost: Float[Array, "n n"]
    weights: Vector
    radius: Scalar


def _soft_objective(shift: Scalar, dual: _SoftDual) -> Scalar:
    """shift·radius + Σᵢ qᵢ·log Σⱼ exp(scoreᵢⱼ − shift·costᵢⱼ): the dual at λ + width·shift."""
    return shift * dual.radius + dual.weights @ jax.nn.logsumexp(dual.scores - shift * dual.cost, 1)


def _soft_residual(shift: Scalar, dual: _SoftDual) -> Scalar:
    """That objective is least where the soft plan spends the radius. This compares their logs."""
    plan = jax.nn.softmax(dual.scores - shift * dual.cost, 1)
    spent = dual.weights @ jnp.sum(plan * dual.cost, 1)
    eps = jnp.finfo(dual.radius.dtype).eps
    return jnp.log(dual.radius) - jnp.log(spent + dual.radius * eps)


def _soft_minimiser(dual: _SoftDual, least: Scalar) -> Scalar:
    """The best shift of at least `least`, with its derivatives."""
    fixed, least = lax.stop_gradient((dual, least))

    def evaluate(shift: Scalar, _: None) -> Probe[None]:
        residual, slope = jax.value_and_grad(_soft_residual)(shift, fixed)
        longest = _LONGEST_STEP * (1 + jnp.abs(shift))
        step = jnp.clip(residual / jnp.abs(slope), -longest, longest)
        return Probe(residual, shift - step, None)

    zero = 0 * least
    root = find_root(evaluate, zero, least, zero + jnp.finfo(least.dtype).eps ** -2, None)
    has_slack = (root.point <= least) & (root.residual > 0)
    return jnp.where(has_slack, root.point, implicit_root(_soft_residual, root.point, dual))


class Wasserstein(Ambiguity):
    """The distributions that q can be turned into at a transport cost of at most `radius`.

    `cost[i, j]` is that of moving unit mass from entry i to entry j. It need not be symmetric, and
    +inf forbids a move. For the distance of order k, give the k-th powers of both the distances and
    the radius.

    >>> positions = jnp.array([0.0, 1.0, 2.0])
    >>> ball = jd.Wasserstein(0.25, jnp.abs(positions[:, None] - positions))
    >>> print(f"{jd.robust_mean([1.0, 2.0, 6.0], ball):.4f}")
    4.0000
    """

    radius: Parameter
    cost: Parameter
    reaches_zero_weight: ClassVar[bool] = True
    ranges: ClassVar[dict[str, Range]] = {"radius": NONNEGATIVE}
    tables: ClassVar[dict[str, int]] = {"cost": 2}

    def __init__(self, radius: Numbers, cost: Numbers) -> None:
        self._set_parameters(radius=radius)
        self.cost = parameter("cost", cost, NONNEGATIVE)
        require_square("cost", self.cost)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the radius and the costs are at least 0."""
        return super().is_valid() & jnp.all(self.cost >= 0)

    def solve(self, sample: Sample) -> Search:
        """Cutting planes: find the λ at which the two plans tie, then the best plan at that λ."""
        cost = jnp.asarray(self.cost)
        shortfall = sample.shortfall
        losses = sample.losses
        weights = sample.weights
        rows = jnp.arange(len(shortfall))

        target_shortfall = jnp.where(sample.losses > -jnp.inf, shortfall, jnp.inf)

        def plan(targets: Int32[Array, " n"]) -> Plan:
            return Plan(shortfall[targets], jnp.where(weights > 0, cost[rows, targets], 0))

        def unspent(plan: Plan) -> Scalar:
            return self.radius - jnp.sum(weights * plan.cost)

        def tie_multiplier(found: Transport) -> Scalar:
            dear = plan(found.dear)
            cheap = plan(found.cheap)
            gain = jnp.sum(weights * (cheap.shortfall - dear.shortfall))
            return gain / jnp.sum(weights * (dear.cost - cheap.cost))

        def evaluate(multiplier: Scalar, found: Transport) -> Probe[Transport]:
            targets = _targets(
                lambda block: _first_least(target_shortfall + multiplier * block), cost
            )
            best = plan(targets)

            def regret(old: Plan) -> Scalar:
                """How much better than an old plan the best one is, in the Lagrangian."""
                extra_cost = multiplier * (old.cost - best.cost)
                return jnp.sum(weights * (old.shortfall - best.shortfall + extra_cost))

            dear_regret = regret(plan(found.dear))
            cheap_regret = regret(plan(found.cheap))
            # At least the duality gap of any mix of the two plans that spends the radius.
            gap = jnp.maximum(jnp.maximum(dear_regret, cheap_regret), 0)
            over = unspent(best) < 0
            better = select(over, found._replace(dear=targets), found._replace(cheap=targets))
            improvement = jnp.where(over, dear_regret, cheap_regret)
            improved = improvement > FEW_ROUNDINGS * jnp.finfo(gap.dtype).eps
            found = select(improved, better, found)._replace(multiplier=multiplier)
            return Probe(jnp.where(over, -gap, gap), tie_multiplier(found), found)

        zero = jnp.zeros_like(sample.top)
        # The best plans at λ = 0 and at λ = ∞.
        start = Transport(
            dear=_targets(lambda block: _least_by(-losses, block, _allowed(block, losses)), cost),
            cheap=_targets(lambda block: _least_by(block, -losses, _allowed(block, losses)), cost),
            multiplier=zero,
        )
        saturated = unspent(plan(start.dear)) >= 0
        reachable = jnp.all(_allowed(cost[rows, start.cheap], losses[start.cheap]) | (weights == 0))
        feasible = reachable & (unspent(plan(start.cheap)) >= 0)
        least = zero + jnp.finfo(zero.dtype).tiny
        greatest = zero + jnp.finfo(zero.dtype).max ** _CAP_POWER
        skip = saturated | ~feasible
        root = find_root(evaluate, tie_multiplier(start), least, greatest, start, skip=skip)
        gap = jnp.where(saturated, 0, jnp.abs(root.residual))
        return Search(root.memo, root.steps, gap=gap, feasible=feasible)

    def probs(self, sample: Sample, point: Transport) -> Float[Array, " n"]:
        """The mix of the two plans that spends the radius. Equal targets share evenly."""
        losses = lax.stop_gradient(sample.losses)
        weights = jnp.broadcast_to(sample.weights, losses.shape)

        def follow(targets: Int32[Array, " n"]) -> tuple[Float[Array, " n"], Scalar]:
            """The mass that arrives at each entry, and the cost of the plan."""

            @jax.checkpoint
            def send(rows: Rows) -> tuple[Float[Array, " n"], Scalar]:
                cost = jnp.asarray(self.cost).at[rows].get(mode="clip")
                own = targets.at[rows].get(mode="clip")[:, None]
                alike = _allowed(cost, losses) & (losses == losses[own])
                alike &= cost == jnp.take_along_axis(cost, own, 1)
                mass = weights.at[rows].get(mode="fill", fill_value=0)
                shares = safe_divide(mass, jnp.sum(alike, 1, dtype=cost.dtype))
                flows = jnp.where(alike, shares[:, None], 0)
                return jnp.sum(flows, 0), jnp.sum(flows * jnp.where(alike, cost, 0))

            def add(totals: tuple, rows: Rows) -> tuple[tuple, None]:
                return jax.tree.map(jnp.add, totals, send(rows)), None

            blocks = _blocks(len(losses))
            nothing = vary(
                (jnp.zeros_like(losses), jnp.zeros((), losses.dtype)), varying_axes(targets)
            )
            totals, _ = lax.scan(add, nothing, blocks)
            return totals

        arrivals, costs = jax.vmap(follow)(jnp.stack([point.dear, point.cheap]))
        dear, cheap = arrivals
        most, least = costs
        # share·most + (1 − share)·least = radius
        binds = self.radius < most
        share = safe_divide(jnp.where(binds, self.radius, 0) - least, most - least)
        share = jnp.where(binds, clip_rounding(share, 0, 1), 1)
        return share * dear + (1 - share) * cheap

    def smoothed_mean(self, losses: Vector, weights: Vector, error: Scalar) -> Scalar:
        """The dual, with a log-sum-exp for each maximum."""
        self.require_size(len(losses))
        width = error / math.log(max(len(losses), 2))

        # In units of the greatest cost. No plan can spend more than that.
        allowed = self.cost < jnp.inf
        cost = jnp.where(allowed, self.cost, 0)
        unit = lax.stop_gradient(positive_or(jnp.max(cost), 1))
        cost = cost / unit
        radius = jnp.where(self.radius < 2 * unit, self.radius, 2 * unit)
        radius = radius / unit + jnp.finfo(error.dtype).eps ** 2

        # The smoothed multiplier is sought as a shift from the exact one, and stays at least 0.
        exact = lax.stop_gradient(Reweighting(losses, weights, None, self))
        sample = exact.sample(solving=True)
        search = exact.ambiguity.solve(sample)
        multiplier = 2 * sample.half_unit * search.point.multiplier * unit
        gains = jnp.where(allowed, losses - multiplier * cost, -jnp.inf)
        best = lax.stop_gradient(jnp.max(gains, 1))
        scores = jnp.where(allowed, (gains - best[:, None]) / width, -jnp.inf)
        dual = _SoftDual(scores=scores, cost=cost, weights=weights, radius=radius)
        shift = _soft_minimiser(dual, least=-multiplier / width)

        exact_dual = multiplier * radius + weights @ best
        value = exact_dual + width * at_minimiser(_soft_objective, shift, dual)
        return nan_unless_success(value, jnp.asarray(search.feasible))
