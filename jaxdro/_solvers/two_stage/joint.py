"""Both stages and the risk as one convex program, for the interior-point method.

With the set in the form of `envelope`, the worst case is, by duality, the least

    Σ w·base·cost + Σₖ (massₖ·levelₖ + Σ w·capₖ·excessₖ) + the terms of the distance's price,

where cost − levelₖ − excessₖ − price·φ′(π) + roomₖ = 0 has the multiplier πₖ. For CVaR this is the
smoothing paper's (39). Multipliers of a scenario are divided by its weight w.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxdro._core.arrays import Scalar, largest
from jaxdro._numerics.interior_point.program import (
    Assessment,
    Local,
    Point,
    Program,
    Residuals,
    accuracy,
)
from jaxdro._numerics.sparse_normal import Elimination
from jaxdro._solvers.two_stage.blocks import Blocks, times
from jaxdro._solvers.two_stage.envelope import Envelope
from jaxdro._solvers.two_stage.schur import RiskRows, SchurSystem, Unknowns, factor_schur


class Signed(NamedTuple):
    """The variables that are at least 0, or their multipliers. That of `room` is π."""

    x: Float[Array, " n"]
    y: Float[Array, "scenarios n"]
    excess: Float[Array, "scenarios parts"]
    room: Float[Array, "scenarios parts"]
    price: Float[Array, " #1"]


class JointProgram(Program):
    """A point has the levels as `y`, and the multipliers of both stages' rows as `eq`."""

    blocks: Blocks
    risk: Envelope
    plan: Elimination | None = eqx.field(static=True)

    @property
    def is_linear(self) -> bool:
        """Whether costs and risk both are."""
        return self.blocks.second.quadratic is None and self.risk.distance is None

    @property
    def correctors(self) -> int:
        """Among many scenarios there is always one that blocks the step."""
        return max(int(math.log10(len(self.risk.weights)) * 2) - 3, 0)

    def caution(self, local: Local) -> Scalar | float:
        """Needed where a row is curved."""
        if self.is_linear or self.risk.masses.size == 0:
            return 0.0
        return jnp.minimum(jnp.maximum(local.assessment.primal, local.assessment.dual), 0.2)

    def total(self, entries: PyTree) -> Scalar:
        """A scenario's entries count with its weight."""
        by_scenario = sum(jnp.sum(part, 1) for part in (entries.y, entries.excess, entries.room))
        return jnp.sum(entries.x) + jnp.sum(entries.price) + self.risk.weights @ by_scenario

    def cost_weights(self, point: Point) -> Float[Array, " scenarios"]:
        """Each scenario's probability over its weight."""
        return self.risk.base + jnp.sum(point.dual.room, 1)

    def start(self, target: Scalar) -> Point:
        """Equal products. Variables a tenth of the right-hand side took the fewest steps."""
        blocks, risk, count = self.blocks, self.risk, len(self.risk.weights)
        stage = blocks.second
        size = (1 + jnp.maximum(largest(blocks.b), largest(stage.h))) / 10
        slope = jnp.maximum(largest(blocks.c), largest(stage.q))
        y = jnp.full((count, stage.q.shape[-1]), size)
        product = jnp.maximum(size * (1 + jnp.maximum(slope, largest(blocks.bend(y[:1])))), target)
        spare = jnp.zeros(0, size.dtype) if risk.radius is None else risk.radius[None]
        duals = risk.caps - risk.start, risk.start, jnp.minimum(spare, jnp.sqrt(spare))
        slack = Signed(jnp.full_like(blocks.c, size), y, *(product / dual for dual in duals))
        level = (
            risk.weights
            @ (blocks.costs(y)[:, None] + slack.room - slack.excess)
            / jnp.sum(risk.weights)
        )
        # Not a constant, which XLA would spend seconds folding for a million scenarios.
        eq = jnp.zeros_like(blocks.b), jnp.full((count, stage.h.shape[-1]), 0 * size)
        return Point(level, eq, slack, jax.tree.map(lambda s: product / s, slack))

    def _distance(self, point: Point) -> tuple[Array, Array, Array]:
        """φ and its two derivatives, with a last axis of length 1, or 0 if there is no distance."""
        risk, distance = self.risk, self.risk.distance
        if distance is None or risk.nominal is None:
            return (point.dual.room[:, :0],) * 3
        arguments = point.dual.room[:, 0], risk.nominal, risk.weights
        slope = jax.grad(distance)
        return tuple(jax.vmap(f)(*arguments)[:, None] for f in (distance, slope, jax.grad(slope)))  # type: ignore[return-value]

    def _price(self, point: Point) -> Float[Array, " #1"]:
        """That of the distance: an unknown if there is a radius, and otherwise given."""
        return point.slack.price if self.risk.price is None else self.risk.price[None]

    def charge(self, point: Point) -> Scalar:
        """What a given price takes off the worst mean."""
        if self.risk.price is None:
            return jnp.zeros_like(self.blocks.cost_unit)
        return self.risk.price * (self.risk.weights @ self._distance(point)[0][:, 0])

    def lagrangian(self, point: Point) -> Scalar:
        """Its terms that depend on the data, in the problem's own units."""
        blocks, risk, w = self.blocks, self.risk, self.risk.weights
        level, (nu, eq), slack, _ = point
        _, (first, second), _ = self.examine(point).residuals
        total = blocks.c @ slack.x + (w * self.cost_weights(point)) @ blocks.costs(slack.y)
        total += nu @ first + w @ jnp.sum(eq * second, 1) - self.charge(point)
        total += risk.masses @ level + w @ jnp.sum(risk.caps * slack.excess, 1)
        if risk.radius is not None:
            total += slack.price @ (risk.radius - w @ self._distance(point)[0])
        return blocks.constant + blocks.cost_unit * total

    def examine(self, point: Point) -> Local:
        """The residuals. Those of a scenario are measured against its own terms."""
        blocks, risk, stage, w = self.blocks, self.risk, self.blocks.second, self.risk.weights
        level, (nu, eq), slack, dual = point
        limits, live = accuracy(w.dtype), 1 - self.relaxed.astype(w.dtype)
        bent, costs = live * blocks.bend(slack.y), live * blocks.costs(slack.y)
        gradient, share = live * stage.q + bent, self.cost_weights(point)[:, None]
        distance, slope, _ = self._distance(point)
        x_prices = nu @ blocks.matrix + blocks.price(w[:, None] * eq)
        y_prices = times(stage.matrix.mT, eq)
        images = blocks.matrix @ slack.x, blocks.couple(slack.x) + times(stage.matrix, slack.y)
        missing = blocks.b - images[0], stage.h - images[1]
        forces = Signed(
            x=live * blocks.c - x_prices - dual.x,
            y=share * gradient - y_prices - dual.y,
            excess=risk.caps - dual.room - dual.excess,
            room=risk.masses - w @ dual.room,
            price=dual.price if risk.radius is None else risk.radius - w @ distance - dual.price,
        )
        equality = missing[0] - (1 - live) * nu, missing[1] - (1 - live) * eq
        charge = (slope @ self._price(point))[:, None]
        rows = costs[:, None] - level - slack.excess - charge + slack.room

        def worst(residual: Array, *terms: Array) -> Scalar:
            size = sum(jnp.max(jnp.abs(term), -1, initial=0, keepdims=True) for term in terms)
            return largest(residual / (1 + size))

        cost_size = jnp.abs(costs[:, None]) + jnp.abs(level) + slack.excess + slack.room
        primal = [
            worst(equality[0], slack.x),
            worst(equality[1], slack.y, slack.x),
            largest(rows / (1 + cost_size)),
        ]
        duals = [
            worst(forces.x, dual.x, nu, blocks.c),
            worst(forces.y, dual.y, eq, share * gradient),
        ]
        duals += [
            largest(forces.excess / risk.caps),
            largest(forces.room),
            largest(forces.price / (1 + w @ distance)),
        ]
        drift = nu @ equality[0] + w @ (jnp.sum(eq * equality[1], 1) - jnp.sum(dual.room * rows, 1))
        tilt = slack.x @ forces.x + level @ forces.room + slack.price @ forces.price
        tilt += w @ (jnp.sum(slack.y * forces.y, 1) + jnp.sum(slack.excess * forces.excess, 1))

        # The certificates of `StandardForm`, for the extensive form.
        rhs_size = 1 + jnp.maximum(largest(blocks.b), largest(stage.h))
        proof = blocks.b @ nu + w @ jnp.sum(stage.h * eq, 1)
        leak = jnp.sum(jnp.maximum(x_prices, 0)) + w @ jnp.max(y_prices, 1, initial=0)
        infeasible = proof > self.horizon(w.dtype) * rhs_size * leak
        infeasible &= proof > limits.accept_primal * (
            largest(nu) + w @ jnp.max(jnp.abs(eq), 1, initial=0)
        )
        above = risk.masses @ level + w @ jnp.sum(
            risk.caps * jnp.maximum(costs[:, None] - level, 0), 1
        )
        above = jnp.minimum(above, jnp.sum(risk.masses) * jnp.max(costs))
        descent = -(blocks.c @ slack.x + (w * risk.base) @ costs + above)
        bending = (largest(images[0]) + largest(images[1]) + largest(bent) + rhs_size) * (
            1 + largest(stage.q)
        )
        assessment = Assessment(
            primal=jnp.max(jnp.stack(primal)),
            dual=jnp.max(jnp.stack(duals)),
            value_error=jnp.abs(drift) + jnp.abs(tilt),
            value_scale=jnp.abs(blocks.c @ slack.x) + (w * share[:, 0]) @ jnp.abs(costs) + 1e-2,
            feasible=jnp.maximum(*map(largest, missing)) <= limits.accept_primal,
            infeasible=infeasible,
            unbounded=descent > limits.horizon / 100 * bending,
        )
        return Local(Residuals(forces, equality, rows), assessment, gradient - y_prices / share)

    def factor(self, point: Point, local: Local, *, in_loop: bool) -> SchurSystem:
        """A slight proximal term keeps free variables and unbounded faces from running off."""
        _, (_, eq), slack, dual = point
        w, share = self.risk.weights, self.cost_weights(point)
        proximal, rows = (1e-10 if w.dtype == jnp.float64 else 1e-5), None
        parts = self.risk.masses.size
        if parts:
            _, slope, curvature = self._distance(point)
            levels = jnp.broadcast_to(jnp.eye(parts, dtype=w.dtype), (len(w), parts, parts))
            ease = (
                slack.excess / dual.excess
                + slack.room / dual.room
                + (curvature @ self._price(point))[:, None]
            )
            slopes = -jnp.concatenate(
                [levels, slope[:, None, : len(slack.price)].repeat(parts, 1)], 2
            )
            rows = RiskRows(local.derivatives, eq / share[:, None], slopes, ease)
        free = jnp.full(parts, proximal**2, w.dtype)
        return factor_schur(
            self.blocks,
            w,
            jnp.concatenate([dual.x / slack.x + proximal, free, dual.price / slack.price]),
            dual.y / slack.y + proximal,
            jnp.where(self.relaxed, 0, share),
            self.relaxed.astype(w.dtype),
            rows,
            self.plan,
            in_loop=in_loop,
        )

    def direction(
        self,
        point: Point,
        factors: SchurSystem,
        residuals: Residuals,
        centring: Signed,
        *,
        refine: bool,
    ) -> Point:
        """Eliminate the multipliers of the signs, and the excess and the room."""
        slack, dual, (forces, equality, rows) = point.slack, point.dual, residuals
        excess_drift = (centring.excess - slack.excess * forces.excess) / dual.excess
        rhs = Unknowns(
            x=jnp.concatenate(
                [
                    centring.x / slack.x - forces.x,
                    -forces.room,
                    centring.price / slack.price - forces.price,
                ]
            ),
            b=equality[0],
            y=centring.y / slack.y - forces.y,
            h=equality[1],
            cost=excess_drift - rows - centring.room / dual.room,
        )
        step = factors.solve(self.blocks, self.risk.weights, rhs, refine=refine)
        dx, d_level, d_price = jnp.split(step.x, [len(slack.x), len(slack.x) + len(point.y)])
        d_excess = excess_drift - slack.excess / dual.excess * step.cost
        d_room = (centring.room + slack.room * step.cost) / dual.room
        d_slack = Signed(dx, step.y, d_excess, d_room, d_price)
        d_dual = jax.tree.map(
            lambda aim, s, z, ds: (aim - z * ds) / s, centring, slack, dual, d_slack
        )
        d_dual = d_dual._replace(excess=forces.excess + step.cost, room=-step.cost)
        return Point(d_level, (step.b, step.h), d_slack, d_dual)
