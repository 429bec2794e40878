"""A conic function as affine expressions in a model's variables, and the cones that tie those."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxdro._core.arrays import Scalar, Vector, join, positive_or
from jaxdro._core.matrices import is_psd, shape_root
from jaxdro._layers.local_minimum import MOST_DENSE
from jaxdro._layers.modelling.model import ConicModel
from jaxdro._layers.program_data import convex_part
from jaxdro._models.conic.dual import Pieces
from jaxdro._models.conic.pattern import Exposure, Pattern, Quadratics, Rows
from jaxdro._models.conic.subject import Branches, Subject, slope_along
from jaxdro._models.exactness import cancelled_terms, probe_step
from jaxdro._models.uncertainty import Adversary
from jaxdro._numerics.derivatives import safe_divide, variation
from jaxdro._trace.forms import forms_for_degrees, joined
from jaxdro._trace.functions import pruned, trace

Matrices = Float[Array, "count k k"]


class Unknowns(NamedTuple):
    """All that the pieces are affine in.

    Attributes:
        nodes: The certain ones.
        squares: The quadratic terms of branches.
        intercepts: With `rates`, the rules: intercept + rateᵀstep, about each anchor.
    """

    x: Vector
    nodes: Vector
    squares: Vector
    intercepts: Float[Array, "anchors ruled"]
    rates: Float[Array, "ruled p"]


class Table(NamedTuple):
    """Every piece, and the branches at the first anchor."""

    heights: Float[Array, "anchors pieces"]
    slopes: Float[Array, "#anchors pieces p"]
    branches: Vector

    def take(self, pieces: np.ndarray, *, are_fixed: bool = False) -> Pieces:
        """Those with these numbers, a row for each function."""
        heights = jnp.moveaxis(self.heights[:, pieces], 0, 1)
        return Pieces(heights, jnp.moveaxis(self.slopes[:, pieces], 0, 1), are_fixed)


class Expressions:
    """Of a subject that has this pattern, within compiled code."""

    def __init__(self, subject: Subject, pattern: Pattern, dtype: np.dtype) -> None:
        self.pattern = pattern
        self.branches = Branches(subject, dtype)
        self.uncertainty = self.branches.uncertainty
        self._count = len(jax.tree.leaves(self.branches.anchors)[0])
        self._shares_slopes = self._count == 1 or self._are_slopes_shared()
        weights = jax.vmap(self.branches.weights)(self.branches.anchors)
        self._weights = weights[:, *pattern.edges]
        self._roots = self._grams(pattern.roots)
        self._squares = self._grams(pattern.squares)

    def _grams(self, quadratics: Quadratics) -> Matrices:
        """For each branch the M with branch = uᵀMu, where u is 1 followed by its entries of x."""
        of = self.branches
        count, width = quadratics.entries.shape

        def gram(branch: Array, entries: Array) -> Array:
            def own(y: Vector) -> Scalar:
                return of(of.first, of.x.at[entries].set(y, mode="drop"), of.step, of.t)[branch]

            zeros = jnp.zeros(width, of.x.dtype)
            value, gradient = jax.value_and_grad(own)(zeros)
            # M = ⎡ value       gradientᵀ/2 ⎤
            #     ⎣ gradient/2  hessian/2   ⎦
            top = join(value[None], gradient / 2)[None]
            bottom = join(gradient[:, None], jax.hessian(own)(zeros)) / 2
            return join(top, bottom, axis=0)

        if not count:
            return jnp.zeros((0, 1 + width, 1 + width), of.x.dtype)
        return jax.vmap(gram)(jnp.asarray(quadratics.branches), jnp.asarray(quadratics.entries))

    def quadratic(self, x: Vector) -> Scalar | None:
        """The quadratic form in the objective's own branch: half its second derivative along x."""
        of = self.branches
        own = self.pattern.objective_square.branches
        if not len(own):
            return None

        def slope(y: Vector) -> Scalar:
            return slope_along(lambda y: of(of.first, y, of.step, of.t)[own[0]], y, x)

        return slope_along(slope, of.x, x) / 2

    def is_convex(self) -> Bool[Array, ""]:
        """Whether the quadratics are. Numbers that are not finite are left for the solve."""
        matrices = [self._roots, self._squares[:, 1:, 1:]]
        if self.pattern.objective_square.entries.size <= MOST_DENSE:  # Else the engine tests it.
            matrices.append(self._grams(self.pattern.objective_square)[:, 1:, 1:])
        tests = (
            jnp.all(is_psd(convex_part(x)) | ~jnp.all(jnp.isfinite(x)))  # type: ignore[arg-type]
            for x in matrices
            if x.size
        )
        return functools.reduce(jnp.logical_and, tests, jnp.bool(True))

    def fits(self) -> Bool[Array, ""]:
        """Whether the present numbers have the pattern, and are convex."""
        survey, is_monotone = self.branches.survey()
        pairs = zip(survey, self.pattern.survey, strict=True)
        is_new = jnp.any(jnp.stack([jnp.any(found & ~known) for found, known in pairs]))
        return is_monotone & self.is_convex() & ~is_new

    def _are_slopes_shared(self) -> bool:
        """Whether the slopes in the step, and the weights, have degree 0 in the anchor."""
        of = self.branches

        def slopes(x: Vector, anchor: PyTree) -> tuple[Array, Array]:
            return jax.jacfwd(lambda step: of(anchor, x, step, of.t))(of.step), of.weights(anchor)

        traced = pruned(trace(slopes, of.x, of.first))
        degrees = [1] * len(jax.tree.leaves(of.first))
        return not joined(forms_for_degrees(traced, degrees)).degree

    def variables(self, model: ConicModel, x: Vector) -> Unknowns:
        """New ones beside x."""
        ruled = len(self.pattern.ruled)
        return Unknowns(
            x=x,
            nodes=model.variable(len(self.pattern.certain)),
            squares=model.variable(len(self.pattern.squares.branches)),
            intercepts=model.variable(self._count, ruled),
            rates=model.variable(ruled, len(self.branches.step)),
        )

    def tightened(self, unknowns: Unknowns) -> Unknowns:
        """With the true values of the certain nodes and of the quadratics."""
        of = self.branches
        nodes = of.lifted.nodes(of.first, unknowns.x, of.step)[self.pattern.certain]
        entries = _entries(unknowns.x, self.pattern.squares)
        return unknowns._replace(nodes=nodes, squares=_form(self._squares[:, 1:, 1:], entries))

    def agrees(self, x: Vector, table: Table) -> Bool[Array, ""]:
        """Whether the user's own function has the values of these pieces, a long step away."""
        of = self.branches
        count = len(self.pattern.results)
        pieces = table.take(self.pattern.results)
        step = probe_step(of.step)
        rises = pieces.slopes @ step
        predicted = jnp.max(pieces.heights + rises, -1)
        quadratic = self.quadratic(x)
        if quadratic is not None:
            predicted = predicted.at[0].add(quadratic)

        def own(x: Vector) -> Array:
            return jax.vmap(lambda anchor: of.at_step(anchor, x, step)[:count])(of.anchors).T

        values = own(x)
        terms = jnp.max(jnp.abs(pieces.heights) + jnp.abs(rises), -1) + cancelled_terms(own, x)
        is_off = jnp.abs(values - predicted) > jnp.finfo(x.dtype).eps ** 0.5 * terms
        return ~jnp.any(is_off[~self.pattern.is_bound])

    def _t(self, unknowns: Unknowns, rules: Vector) -> Vector:
        """Nodes that are multiplied out are left at 0."""
        t = self.branches.t.at[self.pattern.certain].set(unknowns.nodes)
        return t.at[self.pattern.ruled].set(rules)

    def table(self, unknowns: Unknowns) -> Table:
        """The objective's own quadratic is left out."""
        of = self.branches
        x = unknowns.x

        def heights(anchor: PyTree, intercepts: Vector) -> Vector:
            t = self._t(unknowns, intercepts)
            if not self.pattern.survey.bends.any():
                return of(anchor, x, of.step, t)
            origin, linear = jax.jvp(lambda x, t: of(anchor, x, of.step, t), (of.x, of.t), (x, t))
            return (origin + linear).at[self.pattern.squares.branches].add(unknowns.squares)

        def slopes(anchor: PyTree) -> Array:
            def at(step: Vector) -> Vector:
                return of(anchor, x, step, of.t.at[self.pattern.ruled].set(unknowns.rates @ step))

            return jax.jacfwd(at)(of.step)

        at_anchors = jax.vmap(heights)(of.anchors, unknowns.intercepts)
        rates = slopes(of.first)[None] if self._shares_slopes else jax.vmap(slopes)(of.anchors)
        return Table(
            heights=self._summed(at_anchors[..., None])[..., 0],
            slopes=self._summed(rates),
            branches=at_anchors[0],
        )

    def _summed(self, branches: Float[Array, "#anchors branches k"]) -> Array:
        """piece = its leading branch + Σ (the product of the weights along a path)·branch."""
        sums = self.pattern.sums
        leading = branches[:, sums.leading]
        if not len(sums.owners):
            return leading
        weights = self._weights[: len(branches)]
        # The -1 that fills up a short path picks this last weight of 1.
        weights = join(weights, jnp.ones_like(weights[:, :1]))
        factors = jnp.prod(weights[:, sums.paths], -1)
        return leading.at[:, sums.owners].add(factors[..., None] * branches[:, sums.branches])

    def hold(self, model: ConicModel, rows: Rows, pieces: Pieces) -> Adversary | None:
        """Each of the rows is at most 0, in its worst case."""
        if rows.exposure is Exposure.CERTAIN:
            model.at_most_zero(pieces.heights[:, 0])
            return None
        assert self.uncertainty is not None
        return self.uncertainty.hold(model, pieces)

    def constrain(
        self, model: ConicModel, unknowns: Unknowns, table: Table, limits: Vector
    ) -> None:
        """Tie the variables to what they stand for, and hold each result below its limit."""
        of = self.branches
        t = self._t(unknowns, unknowns.intercepts[0])
        tops = jax.vmap(lambda own: join(self._t(unknowns, own), limits))(unknowns.intercepts)
        rates = jnp.zeros((tops.shape[1], len(of.step)), model.dtype)
        rates = rates.at[self.pattern.ruled].set(unknowns.rates)
        for rows in self.pattern.constraints:
            own = table.take(rows.pieces, are_fixed=rows.exposure is Exposure.FIXED)
            own = own._replace(heights=own.heights - tops.T[rows.nodes, :, None])
            if np.isin(rows.nodes, self.pattern.ruled).any():
                own = own._replace(slopes=own.slopes - rates[rows.nodes, None, None])
            self.hold(model, rows, own)
        for nodes, branches in self.pattern.norms:
            model.norm_at_most(table.branches[branches], t[nodes], 2)
        if len(self.pattern.root_nodes):
            self._hold_roots(model, unknowns.x, t[self.pattern.root_nodes])
        if len(self.pattern.squares.branches):
            self._hold_squares(model, unknowns.x, unknowns.squares)

    def _hold_roots(self, model: ConicModel, x: Vector, nodes: Vector) -> None:
        """√(uᵀMu) ≤ node. To first order in the rest, ‖vector‖ ≤ node − rest/(2·node)."""
        entries = _entries(x, self.pattern.roots)
        u = join(jnp.ones_like(nodes)[:, None], entries)
        vectors, rest = _factored(self._roots, u)
        model.norm_at_most(vectors, nodes - safe_divide(rest, 2 * nodes), 2)

    def _hold_squares(self, model: ConicModel, x: Vector, squares: Vector) -> None:
        """xᵀMx ≤ square, as the rotated cone ‖vector‖² ≤ unit·(square − rest)/unit.

        The square is about as large as the constant that it is weighed against. The root of that
        constant is the unit, so that the cone's two factors are alike in size.
        """
        vectors, rest = _factored(self._squares[:, 1:, 1:], _entries(x, self.pattern.squares))
        unit = lax.stop_gradient(jnp.sqrt(positive_or(jnp.abs(self._squares[:, 0, 0]), 1)))
        model.square_at_most(vectors, (squares - rest) / unit, unit)


def _entries(x: Vector, quadratics: Quadratics) -> Float[Array, "count k"]:
    return jnp.append(x, jnp.zeros(1, x.dtype))[quadratics.entries]


def _form(matrices: Matrices, u: Float[Array, "count k"]) -> Vector:
    return jnp.einsum("ci,cij,cj->c", u, matrices, u)


def _factored(matrices: Matrices, u: Float[Array, "count k"]) -> tuple[Array, Vector]:
    """uᵀMu = ‖vector‖² + rest. The rest is 0, and has the derivatives that raise the rank of M."""
    roots = jax.vmap(lambda own: shape_root(own, len(own)))(matrices)
    vectors = jnp.einsum("ci,cij->cj", u, roots)
    rest = _form(variation(matrices - roots @ roots.mT), u)
    return vectors, rest
