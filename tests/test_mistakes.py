"""What a newcomer gets wrong is named, in JAX's default precision."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd

X, DATA = [1.0, 1.0], jd.Samples([[2.0, 2.0], [3.0, 3.0]])


def f(x, xi):
    return jnp.sum((x - xi) ** 2)


def stocking(**changes):
    return jd.TwoStage(c=[1], q=[3], W=[[1]], T=[[1]], h=[[1], [4]], **changes)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jd.minimize(f, X, DATA, constraints=lambda x, xi: x[0] <= 1), "a - b"),
        (lambda: jd.minimize(f, X, DATA, equalities=lambda x: x.sum() == 1), "a - b"),
        (lambda: jd.barrier_solve(sum, X, inequalities=lambda y: y @ y <= 2, eps=1), "a - b"),
        (lambda: jd.ConvexSet(lambda xi: xi @ xi <= 1, [0.0]), "a - b"),
        (lambda: jd.minimize(lambda x: x, X, DATA), r"objective\(x, xi, \*args\)"),
        (lambda: jd.minimize(f, X, DATA, equalities=f), r"equalities\(x, \*args\)"),
        (lambda: jd.homotopy(lambda x: x, X), r"objective\(x, t, \*args\)"),
        (
            lambda: jd.minimize(abs, X, jd.Box(0, 1), solver=jd.DerivativeFree(max_evals=9)),
            r"objective\(x, xi",
        ),
        (lambda: jd.minimize(lambda x, xi: math.exp(x[0]), X, DATA), "`math`"),
        (lambda: jd.minimize(lambda x, xi: np.exp(x[0]), X, DATA), "DerivativeFree"),
        (lambda: jd.minimize(lambda x, xi: 1j * x[0], X, DATA), "complex"),
        (lambda: jd.minimize(f, X, DATA, bounds=([0, 0], [1, None])), "`bounds`.*None"),
        (lambda: jd.minimize(f, [0, 0, 0], DATA, bounds=[(0, 1)] * 3), "SciPy"),
        (lambda: jd.solve_two_stage(stocking(), risk=jnp.mean), r"risk\(costs, x\)"),
        (lambda: jd.KL.from_confidence(0.95, np.array([3.0, 5.0])), "number of samples"),
    ],
)
def test_the_message_names_the_remedy(mistake, message, default_precision):
    with pytest.raises(TypeError, match=message):
        mistake()


def test_bounds_that_look_like_scipys_get_a_warning():
    with pytest.warns(UserWarning, match="SciPy"):
        jd.TwoStage(c=X, q=[3], W=[[1]], T=[X], h=[1], x_bounds=[(0, 5), (0, 5)])
