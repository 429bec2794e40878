"""Checks that the tests of every layer share."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree


def quick_jit(function):
    """For large derivative programs that run a few times on tiny inputs."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def central_differences(function, x, step=1e-6):
    """The Jacobian of a function of one vector, with the input axis last."""
    shifts = step * np.eye(len(x))
    slopes = [(np.asarray(function(x + s)) - function(x - s)) / (2 * step) for s in shifts]
    return np.stack(slopes, axis=-1)


def flattened(function, *args):
    """The function of one vector that holds all of `args`, and that vector."""
    x, unravel = ravel_pytree(jax.tree.map(lambda a: jnp.asarray(a, float), args))
    return (lambda flat: function(*unravel(flat))), np.asarray(x)


def assert_derivatives(function, *args, order=2, step=1e-6, tolerance=1e-6):
    """Compare the gradient and the Hessian of a scalar function with central differences."""
    flat, x = flattened(function, *args)

    def slope(y):
        value, gradient = jax.value_and_grad(flat)(y)
        return gradient, jnp.append(value, gradient)

    # One program gives all three, since compiling it is what takes the time.
    program = quick_jit(jax.jacfwd(slope, has_aux=True) if order > 1 else slope)
    highest, value_and_gradient = program(x)
    differences = central_differences(lambda y: np.asarray(program(y)[1]), x, step)
    close = {"rtol": tolerance, "atol": tolerance, "equal_nan": False}
    np.testing.assert_allclose(value_and_gradient[1:], differences[0], **close)
    if order > 1:
        np.testing.assert_allclose(highest, differences[1:], **close)


_RECORDS = []


def _record(name, *_, **__):
    for ending, events in _RECORDS:
        if name.endswith(ending):
            events.append(name)


# Older versions of JAX cannot take a listener away, so these stay.
jax.monitoring.register_event_listener(_record)
jax.monitoring.register_event_duration_secs_listener(_record)


@contextlib.contextmanager
def count_events(ending):
    """Yields a list that gains an entry for each of JAX's events with a name that so ends."""
    _RECORDS.append((ending, events := []))
    try:
        yield events
    finally:
        _RECORDS.pop()


def count_compilations():
    """`count_events` for the programs that XLA compiles."""
    return count_events("backend_compile_duration")
