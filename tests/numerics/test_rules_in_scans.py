"""Higher derivatives through `lax.scan` are those through a Python loop, for every rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxdro._convex.cones.cone import split
from jaxdro._convex.cones.semidefinite import SemidefiniteCone
from jaxdro._core import lapack
from jaxdro._numerics import spectral
from jaxdro._numerics.derivatives import at_minimiser, freeze_if, implicit_root, with_slope_of
from jaxdro._numerics.divided_differences import SOFTPLUS
from jaxdro._numerics.elementary import exponentials, logarithms
from jaxdro._trace.modes import Mode, Modes, call_with_modes


def cube_root(x):
    return implicit_root(lambda root, x: root**3 - x, lax.stop_gradient(jnp.cbrt(x)), x)


def least_value(x):
    """That of t⁴/4 − x·t."""
    return at_minimiser(lambda t, x: t**4 / 4 - x * t, cube_root(x), x) + 2


def spectral_point(x):
    matrix = jnp.array([[x, 1.0], [1.0, -x * x]])
    spectrum = spectral.decompose(matrix)
    return spectral.Point(spectrum.values, spectrum.vectors, matrix, None, jnp.ones(()))


STEPS = {
    "implicit_root": cube_root,
    "at_minimiser": least_value,
    "with_slope_of": lambda x: with_slope_of(lax.stop_gradient(jnp.sin(x)), jnp.sin(x)),
    "freeze_if": lambda x: x * freeze_if(x > 0, x),
    "exponentials": lambda x: exponentials(x / 2)[0],
    "logarithms": lambda x: logarithms(2 + x, 1 + x)[0],
    "trace": lambda x: spectral.trace(SOFTPLUS, spectral_point(x)),
    "slope": lambda x: spectral.slope(SOFTPLUS, "matrix", spectral_point(x))[0, 0],
    "inverse": lambda x: lapack.inverse(x * jnp.eye(2) + 1).sum(),
    "pseudo_inverse": lambda x: lapack.pseudo_inverse(x * jnp.eye(2)).sum(),
    "split": lambda x: split(SemidefiniteCone(4), jnp.array([x, 1, 1, -x * x]), jnp.ones(4))[0][0],
    "jacobian_rule": lambda x: call_with_modes(Modes(Mode.FORWARD, Mode.FORWARD), jnp.sin, x),
}


def scanned_and_looped(step):
    """Two functions of (x, y), which are y·step(x)·step(step(x)). No step sees y."""

    def turn(state):
        x, y = state
        x = step(x)
        return x, x * y

    def scanned(*start):
        return lax.scan(lambda state, _: (turn(state), None), start, length=2)[0][1]

    def looped(*start):
        return turn(turn(start))[1]

    return scanned, looped


def second_derivatives(function):
    """Forward over reverse, reverse twice, and with a first derivative that passes the rule by."""
    slope = jax.grad(function)
    derivatives = jax.jacfwd(slope), jax.grad(slope), jax.grad(jax.grad(function, 1))
    return jax.jit(lambda x, y: [derivative(x, y) for derivative in derivatives])(0.8, 1.5)


@pytest.mark.parametrize("name", STEPS)
def test_second_derivatives(name):
    scanned, looped = scanned_and_looped(STEPS[name])
    expected = second_derivatives(looped)
    np.testing.assert_allclose(second_derivatives(scanned), expected, rtol=1e-9, equal_nan=False)


def test_third_derivative():
    scanned, _ = scanned_and_looped(cube_root)
    power = 1 / 3 + 1 / 9
    expected = power * (power - 1) * (power - 2) * 0.8 ** (power - 3)
    third = jax.jit(jax.grad(jax.grad(jax.grad(scanned))))
    assert third(0.8, 1.0) == pytest.approx(expected)
