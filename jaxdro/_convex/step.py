"""One predictor-corrector step of the homogeneous method.

The embedding of Andersen and Ye (1999) scales the point p by τ, and gives the duality gap a slack
κ. With R the residuals, its equations are τ·R(p/τ) = 0, τ·gap(p/τ) + κ = 0, s∘z = μ·e and τ·κ = μ.
Here τ is divided out after each step, so the point stays in the user's units, and grows without
limit along a certificate if there is no solution.

A direction removes the share η of the residuals, changes s∘z by a, and changes τ·κ by b. At τ = 1,
write it as Δp = δ + Δτ·p. Then

    R′·δ = −(η + Δτ)·R          z∘δs + s∘δz = a − 2·Δτ·s∘z          κ·Δτ + Δκ = b

So δ = δ₀ + Δτ·δ₁, where δ₀ is the ordinary Newton step for (η·R, a), and δ₁ that for (R, −2·s∘z).
For p = (x, y, s, z), let ⟨p, R⟩ = xᵀR_columns − yᵀR_equalities + zᵀR_sides, and G = sᵀz + κ. The
gap is sᵀz + ⟨p, R⟩, and with that identity its equation gives

    Δτ = (⟨δ₀, R⟩ + eᵀa + b + η·G) / (G − ⟨δ₁, R⟩)

A step of length α then ends at (p + α·Δp)/(1 + α·Δτ) = p + δ·α/(1 + α·Δτ).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdro._convex.check import Report, Verdict
from jaxdro._convex.limits import Sides
from jaxdro._convex.newton import NewtonSystem, Proximal
from jaxdro._convex.program import Local, Point, Program
from jaxdro._convex.residuals import Residuals, without_rounding
from jaxdro._convex.scales import Scales
from jaxdro._core.arrays import Scalar, join, select
from jaxdro._numerics.control import fori_loop
from jaxdro._numerics.reductions import maxima, sums

# The least and the greatest share of the way to the boundary that a step leaves.
_LEAST_MARGIN = 1e-4
_MOST_MARGIN = 1e-2
# A predictor that is shorter than this says little of the second-order term.
_SHORT_LENGTH = 0.1
# Gondzio (1996): a corrector hopes for so many times as long a step, plus a short one. It leaves
# alone the products that are within the second factor of their goal.
_STRETCH = 1.5
_CENTRAL_BOX = 4
# Far from optimal, tangents say little of a curved row, so a step keeps this share of the gap.
_CURVED_SIGMA = 0.2
# Nor may it fall below this share of what the residuals are worth, or the iterates jam.
_LEAST_GAP_SHARE = 0.01
# A step shrinks τ by at most this power of the machine epsilon, so that several iterates show a
# certificate before rounding spoils it.
_TAU_POWER = 0.15


class Iterate(NamedTuple):
    """A point of the embedding, at τ = 1."""

    point: Point
    kappa: Scalar


class Step(NamedTuple):
    """Where a step ends, and the Newton system at its start."""

    end: Iterate
    system: NewtonSystem


class _Aim(NamedTuple):
    """a, b and η: the changes of s∘z and τ·κ, and the share of the residuals to remove."""

    products: Sides
    tau_kappa: Scalar
    share: Scalar


class _Direction(NamedTuple):
    """`step` is δ. A fall is 1 over the step length at which the direction leaves the cone."""

    aim: _Aim
    step: Point
    d_tau: Scalar
    d_kappa: Scalar
    primal_fall: Scalar
    dual_fall: Scalar

    def lengths(self, way: Scalar | float = 1.0) -> tuple[Scalar, Scalar]:
        """The primal and dual lengths, up to 1, that go at most this share of the way there."""
        primal = way / jnp.maximum(self.primal_fall, way)
        dual = way / jnp.maximum(self.dual_fall, way)
        return primal, dual


def barrier_level(program: Program, now: Iterate) -> Scalar:
    """μ = (sᵀz + τ·κ)/(ν + 1), where ν is the barrier's degree."""
    (gap,) = sums(now.point.slack * now.point.dual)
    return (gap + now.kappa) / (program.degree + 1)


class _Embedding:
    """The Newton system at one iterate, with the equation for Δτ. All sides are scaled."""

    def __init__(self, program: Program, now: Iterate, system: NewtonSystem, residuals: Residuals):
        self.program = program
        self.kappa = now.kappa
        self.system = system
        self.residuals = system.scaled(residuals)
        self.slack = system.scaling.apply(now.point.slack)
        self.dual = system.scaling.undo(now.point.dual, transposed=True)
        self.products = system.scaling.products()
        self.level = barrier_level(program, now)
        self.gap = self.level * (program.degree + 1)  # G
        self.per_tau = self._newton(1.0, -2 * self.products)  # δ₁
        # G − ⟨δ₁, R⟩ = κ + δxᵀ·H·δx + (sᵀz − δsᵀδz), which only rounding can put below κ.
        self.pivot = jnp.maximum(self.gap - self._pairing(self.per_tau, 0.0), self.kappa)

    def _newton(self, share: Scalar | float, products: Sides) -> Point:
        """The step that removes this share of the residuals, and changes s∘z by `products`."""
        residuals = jax.tree.map(lambda r: share * r, self.residuals)
        shift = self.system.scaling.divide(products)
        return self.system.solve(residuals, shift, self.program.refinements)

    def _pairing(self, step: Point, products: Sides | float) -> Scalar:
        """⟨step, R⟩ + eᵀ·products."""
        r = self.residuals
        on_sides = step.dual * r.side + self.program.limits.cone.identity(r.side) * products
        (total,) = sums(join(step.x * r.stationarity, -step.eq * r.equality, on_sides))
        return total

    def direction(self, aim: _Aim) -> _Direction:
        """δ, Δτ and Δκ, by the formulas at the top."""
        step = self._newton(aim.share, aim.products)  # δ₀
        unbalanced = self._pairing(step, aim.products) + aim.tau_kappa + aim.share * self.gap
        d_tau = unbalanced / self.pivot
        step = jax.tree.map(lambda own, per_tau: own + d_tau * per_tau, step, self.per_tau)
        d_kappa = aim.tau_kappa - self.kappa * d_tau

        # s + α·Δs = (1 + α·Δτ)·s + α·δs leaves the cone at 1/α = (the fall of δs) − Δτ. So does z,
        # and τ reaches 0 at 1/α = −Δτ. κ goes with the dual.
        slack_fall, dual_fall = maxima(*self.system.scaling.falls(step.slack, step.dual))
        primal_fall = jnp.maximum(slack_fall, 0) - d_tau
        dual_fall = jnp.maximum(dual_fall, 0) - d_tau
        dual_fall = jnp.maximum(dual_fall, -d_kappa / self.kappa)
        if not self.program.is_linear:
            primal_fall = jnp.maximum(primal_fall, dual_fall)
            dual_fall = primal_fall
        return _Direction(
            aim=aim,
            step=step,
            d_tau=d_tau,
            d_kappa=d_kappa,
            primal_fall=primal_fall,
            dual_fall=dual_fall,
        )

    def changes(self, direction: _Direction) -> tuple[Sides, Sides]:
        """Δs = δs + Δτ·s, and Δz likewise."""
        d_slack = direction.step.slack + direction.d_tau * self.slack
        d_dual = direction.step.dual + direction.d_tau * self.dual
        return d_slack, d_dual

    def mehrotra(self, predictor: _Direction, sigma: Scalar, share: Scalar) -> _Aim:
        """Mehrotra (1992): a = σ·μ·e − s∘z − Δs∘Δz and b = σ·μ − κ − Δτ·Δκ.

        The second-order terms are the predictor's, and are damped if that is short.
        """
        length = jnp.minimum(*predictor.lengths())
        trust = jnp.minimum(length / _SHORT_LENGTH, 1) ** 2
        second_order = self.program.limits.cone.product(*self.changes(predictor))
        target = sigma * self.level
        return _Aim(
            products=target * self.program.centre - self.products - trust * second_order,
            tau_kappa=target - self.kappa - trust * predictor.d_tau * predictor.d_kappa,
            share=share,
        )

    def gondzio(self, last: _Direction, sigma: Scalar) -> _Aim:
        """Gondzio (1996): shift the aim of the few products that would block a longer step.

        The products after that step are projected on a box around σ·μ, and a gains the difference.
        """
        primal, dual = (jnp.minimum(_STRETCH * x + _SHORT_LENGTH, 1) for x in last.lengths())
        d_slack, d_dual = self.changes(last)
        predicted = (self.slack + primal * d_slack) * (self.dual + dual * d_dual)
        goals = sigma * self.level * self.program.centre
        shifts = jnp.clip(predicted, goals / _CENTRAL_BOX, goals * _CENTRAL_BOX) - predicted
        # A product that is far too large must not dominate the corrector.
        shifts = jnp.maximum(shifts, -goals * _CENTRAL_BOX)
        return last.aim._replace(products=last.aim.products + shifts)


class _Centring(NamedTuple):
    """The centring parameter σ, and the share η of the residuals to remove."""

    sigma: Scalar
    share: Scalar


def _centring(
    embedding: _Embedding, predictor: _Direction, verdict: Verdict, least_level: Scalar
) -> _Centring:
    """σ = (1 − α)³ and η = 1 − σ, from the predictor's mean length α (Vandenberghe, 2010).

    σ·μ is at least `least_level`.
    """
    primal, dual = predictor.lengths()
    mean_length = (primal + dual) / 2
    sigma = jnp.clip(least_level / embedding.level, (1 - mean_length) ** 3, 1)
    if not embedding.program.has_nonlinear_rows:
        return _Centring(sigma, 1 - sigma)
    sigma = jnp.maximum(sigma, jnp.minimum(verdict.residual, _CURVED_SIGMA))
    # μ waits for residuals that lag behind it, so this bound raises σ and does not lower η.
    waiting = jnp.minimum(_LEAST_GAP_SHARE * verdict.gap / embedding.gap, 1 - _CURVED_SIGMA)
    return _Centring(jnp.maximum(sigma, waiting), 1 - sigma)


class _Search(NamedTuple):
    """The best direction so far, and the centring that the predictor chose."""

    direction: _Direction
    centring: _Centring


def _predict_and_correct(
    embedding: _Embedding, now: Iterate, verdict: Verdict, least_level: Scalar
) -> _Search:
    """Pass 0 is the predictor, pass 1 Mehrotra's corrector, and any later ones are Gondzio's.

    They are one loop, so that the solve is compiled once. From a direction of 0, with σ = 0 and
    η = 1, Mehrotra's corrector is the predictor.
    """
    correctors = embedding.program.correctors

    def improve(count: Array, search: _Search) -> _Search:
        last = search.direction
        aim = embedding.mehrotra(last, search.centring.sigma, search.centring.share)
        if correctors:
            aim = select(count > 1, embedding.gondzio(last, search.centring.sigma), aim)
        direction = embedding.direction(aim)
        if correctors:
            is_shorter = sum(direction.lengths()) <= sum(last.lengths())
            direction = select((count > 1) & is_shorter, last, direction)
        centring = _centring(embedding, direction, verdict, least_level)
        return _Search(direction, select(count == 0, centring, search.centring))

    zero = jnp.zeros_like(now.kappa)
    no_step = jax.tree.map(jnp.zeros_like, now.point)
    no_direction = _Direction(
        aim=_Aim(products=no_step.slack, tau_kappa=zero, share=zero),
        step=no_step,
        d_tau=zero,
        d_kappa=zero,
        primal_fall=zero,
        dual_fall=zero,
    )
    start = _Search(no_direction, _Centring(sigma=zero, share=zero + 1))
    return fori_loop(0, 2 + correctors, improve, start)


def _step_lengths(program: Program, direction: _Direction, sigma: Scalar) -> tuple[Scalar, Scalar]:
    """α/(1 + α·Δτ) for the primal and for the dual: the multiples of δ to take."""
    margin = jnp.clip(sigma, _LEAST_MARGIN, _MOST_MARGIN)
    primal, dual = direction.lengths(1 - margin)
    tau_way = 1 - jnp.finfo(sigma.dtype).eps ** _TAU_POWER
    tau_length = tau_way / jnp.maximum(-direction.d_tau, tau_way)
    primal = jnp.minimum(primal, tau_length)
    dual = jnp.minimum(dual, tau_length)
    length = jnp.minimum(primal, dual)
    primal /= 1 + primal * direction.d_tau
    dual /= 1 + dual * direction.d_tau
    if program.has_nonlinear_rows:
        # Growing multipliers raise the curvature, so with the factor 1/τ x would overshoot.
        primal = jnp.minimum(primal, length)
    return primal, dual


def take_step(
    program: Program,
    scales: Scales,
    now: Iterate,
    local: Local,
    report: Report,
    least_level: Scalar,
    shares: Proximal,
) -> Step:
    """Step along the central path, but aim no lower than `least_level`.

    The proximal terms are `shares` of the level.
    """
    level = barrier_level(program, now)
    proximal = Proximal(shares.primal * level, shares.dual * level, shares.noise)
    system = NewtonSystem(program, scales, now.point, local, report.terms, proximal)
    embedding = _Embedding(program, now, system, without_rounding(report.residuals, report.terms))
    direction, centring = _predict_and_correct(embedding, now, report.verdict, least_level)
    primal, dual = _step_lengths(program, direction, centring.sigma)

    step = system.unscaled(direction.step)
    moved = Point(
        x=now.point.x + primal * step.x,
        eq=now.point.eq + dual * step.eq,
        slack=now.point.slack + primal * step.slack,
        dual=now.point.dual + dual * step.dual,
    )
    moved, taken = program.shorten(now.point, local, moved)
    # (κ + α·Δκ)/(1 + α·Δτ) = κ + (Δκ − κ·Δτ)·α/(1 + α·Δτ)
    kappa = now.kappa + taken * dual * (direction.d_kappa - now.kappa * direction.d_tau)
    return Step(Iterate(moved, kappa), system)
