"""Both stages and the risk as one convex program, for the interior-point method.

With the set in the form of `envelope`, the worst case is, by duality, the least

    Σ w·base·cost + Σₖ (massₖ·levelₖ + Σ w·capₖ·excessₖ) + price·(radius + Σ w·(π·φ′(π) − φ(π))),

where levelₖ + excessₖ + price·φ′(π) − cost ≥ 0 has the multiplier w·πₖ. For CVaR this is the
smoothing paper's (39).
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdro._core.arrays import Vector, join, pad_last, positive_or
from jaxdro._layers.program_data import row_limits
from jaxdro._layers.recourse import row_sides, span
from jaxdro._models.two_stage import TwoStage
from jaxdro._numerics.convex.program import (
    Columns,
    Entries,
    Limits,
    Local,
    Point,
    Program,
    Rows,
    Sides,
    Solve,
)
from jaxdro._numerics.convex.quadratic import Curvature
from jaxdro._numerics.convex.scales import START_SIZES, Scales, equilibrate
from jaxdro._numerics.dense_normal import times
from jaxdro._numerics.derivatives import safe_divide
from jaxdro._numerics.normal_equations import Care
from jaxdro._solvers.two_stage.envelope import Envelope, nominal_envelope
from jaxdro._solvers.two_stage.layout import Layout
from jaxdro._solvers.two_stage.matrices import Hessian, Jacobian
from jaxdro._solvers.two_stage.schur import factor_schur
from jaxdro._solvers.two_stage.systems import Algebra, scenario_systems

# Further than this from the nominal π, a nudge would spoil more than it mends.
_NEAR_NOMINAL = 0.3
# Gondzio's correctors pay from so many scenarios on. More than three save no steps.
_CORRECTORS, _MANY_SCENARIOS = 3, 100


class _Derivatives(NamedTuple):
    """The costs' gradients, φ′, each scenario's probability, and its rows' multipliers."""

    gradients: Float[Array, "#scenarios n"]
    by_price: Float[Array, "scenarios #1"]
    probs: Float[Array, "scenarios 1"]
    prices: Float[Array, "scenarios m"]


class JointProgram(Program):
    """Build it with `joint_program`. `problem` is a minimisation with a symmetric Q."""

    problem: TwoStage
    risk: Envelope
    layout: Layout = eqx.field(static=True)
    algebra: Algebra = eqx.field(static=True)

    @property
    def is_linear(self) -> bool:
        """Whether costs and risk both are."""
        return self.problem.quadratic is None and self.risk.distance is None

    @property
    def has_curved_rows(self) -> bool:
        """The risk's rows hold the costs."""
        return not self.is_linear and self.layout.parts > 0

    @property
    def correctors(self) -> int:
        """Among many scenarios there is always one that blocks the step."""
        return _CORRECTORS * (self.layout.scenarios >= _MANY_SCENARIOS)

    @property
    def refines(self) -> bool:
        """The normal equations rarely need it in float64."""
        return self.problem.c.dtype != jnp.float64

    def _weighted(self, first_weight: float) -> Entries:
        w, layout = self.risk.weights[:, None], self.layout
        first, rows = (
            jnp.full(n, first_weight, w.dtype) for n in (layout.first, layout.first_rows)
        )
        return join(layout.pack_variables(w, w, first, 1), layout.pack_rows(w, rows, w, 1))

    @property
    def weights(self) -> Entries:
        """A scenario's entries count with its weight."""
        return self._weighted(1.0)

    @property
    def side_weights(self) -> Sides:
        """The first stage's barrier is light, so that x settles before the scenarios stiffen.

        At full weight x would still be moving then. Each scenario that it moved across a change of
        basis would cut a step short, and the steps would grow with the number of scenarios.
        """
        weights = self._weighted(self.layout.scenarios**-0.5)
        return jnp.where(self.limits.present, self.limits.spread(weights), 0)

    def origin(self) -> tuple[Columns, Rows]:
        """Zeros, and probabilities inside the set."""
        start, zero = self.risk.weights[:, None] * self.risk.start, 0 * self.problem.offset
        rows = self.layout.pack_rows(start, jnp.zeros_like(self.problem.b), zero)
        return jnp.full((self.layout.scenarios, self.limits.columns), zero), rows

    def units(self, local: Local) -> tuple[Entries, Columns]:
        """From the greatest entries of any scenario. Only for a program without risk."""
        p, layout = self.problem, self.layout
        coupling, matrix = (m if m.ndim == 2 else jnp.max(jnp.abs(m), 0) for m in (p.T, p.W))
        whole = join(pad_last(p.A, layout.y), join(coupling, matrix), axis=0)
        ends = [layout.first, layout.first + layout.y, whole.shape[1] + layout.first_rows]
        x, y, first, second = jnp.split(equilibrate(whole), ends)
        units = layout.pack_variables(y, y[:0], x, 1), layout.pack_rows(y[:0], first, second, 1)
        second_derivative = local.derivatives.probs * Curvature(p.quadratic).diagonal()
        return join(*units), layout.pack_variables(second_derivative, y[:0], 0 * x)

    def without_objective(self, dropped: Bool[Array, ""]) -> Self:
        """Zero costs. The risk's rows can always be met."""

        def costs(p: TwoStage) -> list[Array]:
            return [x for x in (p.c, p.q, p.offset, p.quadratic) if x is not None]

        problem = eqx.tree_at(costs, self.problem, replace_fn=lambda x: jnp.where(dropped, 0, x))
        return dataclasses.replace(self, problem=problem)

    def costs(self, y: Float[Array, "scenarios n"]) -> Float[Array, " scenarios"]:
        """Each scenario's."""
        return jnp.sum((self.problem.q + Curvature(self.problem.quadratic) @ y / 2) * y, 1)

    def probs(self, multipliers: Rows) -> Float[Array, " scenarios"]:
        """The worst probabilities."""
        return self.risk.weights * self.risk.base + jnp.sum(self.layout.rows(multipliers).risk, 1)

    def _distance(self, multipliers: Rows) -> tuple[Array, ...]:
        """π, φ and its two derivatives, with a last axis of length 1, or 0 without a distance."""
        risk, distance = self.risk, self.risk.distance
        ratios = self.layout.rows(multipliers).risk / risk.weights[:, None]
        if distance is None or risk.nominal is None:
            return (ratios[:, :0],) * 4
        slope, arguments = jax.grad(distance), (ratios[:, 0], risk.nominal, risk.weights)
        found = (jax.vmap(f)(*arguments)[:, None] for f in (distance, slope, jax.grad(slope)))
        return ratios, *(jnp.where(risk.caps > 0, part, 0) for part in found)

    def evaluate(self, x: Columns, multipliers: Rows) -> Local:
        """The risk's rows depend on their own multipliers, which are the probabilities."""
        p, risk, layout, w = self.problem, self.risk, self.layout, self.risk.weights[:, None]
        (y, excess, first), curvature = layout.variables(x), Curvature(p.quadratic)
        ratios, distance, slope, second_derivative = self._distance(multipliers)
        conjugate = jnp.sum(w * (ratios * slope - distance), 0)
        price = first[len(p.c) + layout.parts :] if risk.price is None else risk.price[None]
        by_price = slope[:, :0] if risk.radius is None else slope
        price_slope = price[:0] if risk.radius is None else conjugate + risk.radius
        first_slope = join(p.c, risk.masses, price_slope)
        product, base = curvature @ y, w * risk.base[:, None]
        gradients = jnp.atleast_2d(p.q if p.quadratic is None else p.q + product)
        probs, prices = self.probs(multipliers)[:, None], layout.rows(multipliers).second
        at = _Derivatives(gradients, by_price, probs, prices)
        value = p.offset + first_slope @ first + jnp.sum(base[:, 0] * self.costs(y))
        value += jnp.sum(w * risk.caps * excess)
        intercept = jnp.sum(product * y, 1, keepdims=True) / 2
        if risk.price is not None:
            value, intercept = value + price @ conjugate, intercept + price * slope
        no_rows = jnp.zeros_like(p.b), jnp.zeros_like(p.offset)
        intercept = layout.pack_rows(intercept[:, : layout.parts and 1], *no_rows)
        terms = probs * (jnp.abs(p.q) + abs(curvature) @ jnp.abs(y))
        dual_diag = jnp.sum(price * second_derivative / w, 1, keepdims=True)[
            :, : layout.parts and 1
        ]
        return Local(
            value,
            layout.pack_variables(base * gradients, w * risk.caps, first_slope),
            layout.pack_variables(terms, w * risk.caps, jnp.abs(first_slope)),
            self._jacobian(at) @ x + intercept,
            intercept=intercept,
            dual_diag=layout.pack_rows(dual_diag, *no_rows),
            derivatives=at,
        )

    def _jacobian(self, at: _Derivatives) -> Jacobian:
        p, plan = self.problem, self.algebra.plan
        if self.algebra.unverified:
            plan = None
        return Jacobian(p.A, p.T, p.W, -at.gradients, at.by_price, self.layout, plan)

    def matrices(self, local: Local) -> tuple[Jacobian, Hessian]:
        """As products."""
        hessian = Hessian(Curvature(self.problem.quadratic), local.derivatives.probs, self.layout.y)
        return self._jacobian(local.derivatives), hessian

    def factor(self, local: Local, primal_diag: Columns, dual_diag: Rows, careful: Care) -> Solve:
        """Eliminate the excess, and solve through the Schur complement on the first stage."""
        p, layout, at = self.problem, self.layout, local.derivatives
        primal, dual = layout.variables(primal_diag), layout.rows(dual_diag)
        systems = scenario_systems(
            (p.W, p.T), p.quadratic, primal.y, dual.second, at.probs[:, 0], self.algebra, careful
        )
        prices = at.prices / positive_or(at.probs, 1)
        reduced = at.gradients - times(p.W.mT, prices)
        risk = reduced, prices, at.by_price, dual.risk + 1 / primal.excess
        system = factor_schur(
            p.A, systems, primal.first, dual.first, risk if layout.parts else None
        )

        def solve(dual_rhs: Columns, rhs: Rows) -> tuple[Columns, Rows]:
            of_columns, of_rows = layout.variables(dual_rhs), layout.rows(rhs)
            cost = of_columns.excess / primal.excess - of_rows.risk
            dx, d_first, dy, d_second, d_eta = system.solve(
                of_columns.first, of_rows.first, of_columns.y, of_rows.second, cost
            )
            step = layout.pack_variables(dy, (of_columns.excess - d_eta) / primal.excess, dx)
            return step, layout.pack_rows(-d_eta, d_first, d_second)

        return solve

    def shorten(self, point: Point, local: Local, moved: Point) -> tuple[Point, float]:
        """Keep the step, but nudge π until price·φ′(π) is what its linear model promised.

        In a small ball the price is huge, and the product would otherwise never catch up.
        """
        if self.risk.radius is None or self.risk.nominal is None:
            return moved, 1.0
        before, after = (self.limits.split(p.multipliers(self.limits))[1] for p in (point, moved))
        price, w = self.layout.variables(moved.x).first[-1], self.risk.weights[:, None]
        ratios, _, slope, second_derivative = self._distance(after)
        promised = price * local.derivatives.by_price + (local.dual_diag * (after - before))[:, :1]
        nudge = safe_divide(promised - price * slope, price * second_derivative)
        reach = _NEAR_NOMINAL * jnp.maximum(ratios, 1)
        small_ball = jnp.all((jnp.abs(ratios - self.risk.nominal[:, None]) < reach) | (slope == 0))
        useful = (
            small_ball & (jnp.abs(nudge) < reach) & (jnp.abs(slope) < second_derivative * reach)
        )
        nudge = jnp.where(useful, w * jnp.maximum(nudge, -ratios / 2), 0)
        place = self.limits.columns - self.limits.below[0]
        return moved._replace(dual=moved.dual.at[:, place : place + 1].add(nudge)), 1.0

    def scales(self, found: Scales) -> Scales:
        """From those of the mean, with the risk's entries in units of cost and probability."""
        risk, layout, w = self.risk, self.layout, self.risk.weights[:, None]
        if not layout.parts:
            return found
        mean = joint_program(self.problem, nominal_envelope(risk.weights), Algebra())
        variables, rows = mean.limits.split(found.size)
        (y, _, x), (_, first, second) = mean.layout.variables(variables), mean.layout.rows(rows)
        # So large that the duals start where the risk's own columns are balanced.
        cost = START_SIZES * found.cost
        radius: Vector = x[:0] if risk.radius is None else risk.radius[None]
        extras = cost / join(jnp.ones_like(risk.masses), jnp.minimum(radius, jnp.sqrt(radius)))
        excess = cost / jnp.maximum(risk.caps - risk.start, 1)
        size = join(
            layout.pack_variables(y, excess, join(x, extras), 1),
            layout.pack_rows(found.cost + 0 * w, first, second, 1),
        )
        return found._replace(size=size, price=found.cost * self.weights / size)


def joint_program(problem: TwoStage, risk: Envelope, algebra: Algebra) -> JointProgram:
    """The program, with the limits of all its entries."""
    p, parts, prices = problem, len(risk.masses), int(risk.radius is not None)
    sizes = len(p.c) + parts + prices, len(p.b), p.W.shape[-2]
    layout = Layout(p.scenario_count, p.W.shape[-1], parts, *sizes)
    first, second = row_limits(p.b, p.x_senses, p.x_ranges), row_limits(p.h, p.y_senses, p.y_ranges)

    def side(index: int, none: float, own: float) -> tuple[Array, tuple[int, int]]:
        extras = jnp.array([none] * parts + [own] * prices, p.c.dtype)
        risky = jnp.asarray(own, p.c.dtype)
        variables = layout.pack_variables(p.y_bounds[index], risky, join(p.x_bounds[index], extras))
        rows = layout.pack_rows(risky, first[index], second[index], none)
        x_side, y_side = (stage.bounds[index] for stage in p._sides)
        x_rows, y_rows = (
            row_sides(senses, stage.ranged)[index]
            for senses, stage in zip((p.x_senses, p.y_senses), p._sides, strict=True)
        )
        lower = index == 0
        used = y_side, lower, x_side or (lower and prices > 0), lower, x_rows, y_rows
        return join(variables, rows), span(layout.widths, used)

    (lower, below), (upper, above) = side(0, -jnp.inf, 0.0), side(1, jnp.inf, jnp.inf)
    limits = Limits(lower, upper, sum(layout.widths[:3]), below, above)
    return JointProgram(limits, problem, risk, layout, algebra)
