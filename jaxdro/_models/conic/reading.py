"""Whether a function is conic, decided before the program that solves it is traced.

The survey needs numbers. Any that are traced are replaced by arbitrary ones, twice. If the weights
and the quadratics come out the same both times, they do not depend on what is traced. Either way,
the program surveys the true numbers once more.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxdro._core.tracing import entry_point, holds_tracers
from jaxdro._core.versions import outside_traces
from jaxdro._models.conic.expressions import Expressions
from jaxdro._models.conic.pattern import Pattern, pattern_for
from jaxdro._models.conic.subject import Branches, Shape, Subject, Survey
from jaxdro._trace.functions import Traced
from jaxdro._trace.plain import may_have_kinks


class Reading(NamedTuple):
    """`is_sure` unless traced numbers may yet prove that the function is not convex."""

    pattern: Pattern
    is_sure: bool


class _Findings(eqx.Module):
    """`digest` changes with any weight or quadratic."""

    shape: Shape = eqx.field(static=True)
    survey: Survey
    is_monotone: Bool[Array, ""]
    digest: Array


@entry_point(eqx.filter_jit)
def _surveyed(subject: Subject, dtype: np.dtype) -> _Findings | None:
    branches = Branches(subject, dtype)
    if branches.shape is None:
        return None
    try:
        survey, is_monotone = branches.survey()
    except (TypeError, NotImplementedError):  # A rule within a loop has no forward mode.
        return None
    numbers = jax.vmap(branches.weights)(branches.anchors), branches.bends(branches.first)
    digest = jnp.stack([jnp.sum(jnp.abs(x)) for x in numbers])
    return _Findings(shape=branches.shape, survey=survey, is_monotone=is_monotone, digest=digest)


@entry_point(eqx.filter_jit)
def fits(subject: Subject, pattern: Pattern, dtype: np.dtype) -> Bool[Array, ""]:
    """Whether the true numbers bear the reading out."""
    return Expressions(subject, pattern, dtype).fits()


def _untraced(subject: Subject, seed: int) -> Subject:
    rng = np.random.default_rng(seed)

    def arbitrary(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            keys = jax.random.key(seed, impl=jax.random.key_impl(leaf))
            return jax.random.split(keys, leaf.shape)
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return rng.uniform(0.1, 0.9, leaf.shape).astype(leaf.dtype)
        return ((np.arange(leaf.size) + seed) % 2).reshape(leaf.shape).astype(leaf.dtype)

    return jax.tree.map(arbitrary, subject)


def read(subject: Subject, dtype: np.dtype) -> Reading | None:
    """None if the function is known not to be conic. Its arrays must all be leaves."""
    is_traced = holds_tracers(subject)
    with outside_traces():
        trials = [_untraced(subject, seed) for seed in range(2)] if is_traced else [subject]
        findings = jax.device_get([_surveyed(trial, dtype) for trial in trials])
        first = findings[0]
        last = findings[-1]
        if first is None:
            return None
        is_sure = not is_traced or np.array_equal(first.digest, last.digest)
        in_either = Survey(*map(np.logical_or, first.survey, last.survey))
        pattern = pattern_for(first.shape, in_either)
        if pattern is None or (is_sure and not first.is_monotone):
            return None
        if is_sure and pattern.survey.bends.any() and not fits(trials[0], pattern, dtype):
            return None
    return Reading(pattern, is_sure)


def may_have_kinks_in(functions: Any) -> bool:
    """A quick test of captured functions."""

    def is_traced(node: Any) -> bool:
        return isinstance(node, Traced)

    traces = [*filter(is_traced, jax.tree.leaves(functions, is_traced))]
    return not traces or any(may_have_kinks(own.jaxpr) for own in traces)
