"""From the solver's flat vectors to the user's structures."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxdro._core.status import Status
from jaxdro._models.exactness import Doubt
from jaxdro._models.uncertainty import Adversary
from jaxdro._solvers.derivative_free.evaluations import Vector
from jaxdro._solvers.derivative_free.method import LocalSolve, Round
from jaxdro._solvers.solution import History, Solution
from jaxdro._solvers.statement import Statement


def ravel(tree: PyTree) -> Vector:
    """Its entries in float64."""
    return np.concatenate([np.asarray(leaf, np.float64).ravel() for leaf in jax.tree.leaves(tree)])


def unravel(like: PyTree, x: Vector) -> PyTree:
    """Fresh arrays in the structure of `like`."""
    leaves, structure = jax.tree.flatten(like)
    parts = np.split(x, np.cumsum([leaf.size for leaf in leaves])[:-1])
    copies = [part.reshape(leaf.shape).copy() for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(structure, copies)


def assemble(
    statement: Statement,
    run: LocalSolve,
    rounds: list[Round],
    shape: tuple[int, ...],
    status: Status,
    loaded: int,
) -> Solution:
    """Its floats are NumPy's, which keep the digits that were evaluated even when x64 is off."""
    floats = [
        leaf.dtype
        for leaf in jax.tree.leaves(statement.x0)
        if jnp.issubdtype(leaf.dtype, jnp.floating)
    ]
    dtype = functools.reduce(jnp.promote_types, floats) if floats else np.float64
    real: Callable[..., Any] = functools.partial(np.asarray, dtype=dtype)

    def whole(counts: int | list[Any]) -> Array:
        # Cast in NumPy: a cast in JAX would compile once for every length of history.
        return jax.device_put(np.asarray(counts, np.int32))

    box = run.iterate.box
    xi, values = box.worst_seen(run.x)
    working = run.iterate.working
    xi = real(xi).reshape(-1, *shape)
    multipliers = np.zeros(len(values)) + sum(s.multipliers for s in working.members)
    history = History(
        length=whole(len(rounds)),
        x=real([row.x for row in rounds]).reshape(-1, len(run.x)),
        value=real([row.value for row in rounds]),
        criticality=real([row.criticality for row in rounds]),
        evaluations=whole([row.evaluations for row in rounds]),
    )
    flags = np.ones(len(xi), bool)
    others = Adversary(point=xi[1:], value_is_lower_bound=jax.device_put(flags[1:]))
    return Solution(
        status=whole(int(status)),
        steps=whole(run.descent.steps),
        x=unravel(statement.x0, real(run.x)),
        value=real(values[0]),
        constraint_values=real(values[1:]),
        multipliers=real(multipliers[1:]),
        eq_multipliers=real(np.subtract(*np.split(working.equality_multipliers, 2))),
        worst_case=Adversary(point=real(xi[0]), value_is_lower_bound=jax.device_put(flags[0])),
        constraint_worst_cases=others if len(xi) > 1 else None,
        evaluations=whole(box.calls),
        history=history,
        value_is_lower_bound=True,
        record=box.evaluations(),
        loaded=whole(loaded),
        _doubt=whole(int(Doubt.BLACK_BOX)),
    )
