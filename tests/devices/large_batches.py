"""Every layer and solver, differentiated, on a batch that jaxlib would share among its threads.

As a program it prints, for each, the LAPACK calls that are still large enough to be shared. Then
it runs the cases that its arguments name.
"""

import json
import math
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxdro as jd
from jaxdro._core import lapack

BATCH = 256
# The work from which jaxlib shares out a batch.
SHARED_WORK = 200_000
SIZE = 30
_rng = np.random.default_rng(0)
FACTOR = _rng.normal(size=(SIZE, SIZE)) / SIZE**0.5
CURVATURE = FACTOR @ FACTOR.T + 0.1 * np.eye(SIZE)
A = _rng.normal(size=(5, SIZE))
G = _rng.normal(size=(40, SIZE))
INSIDE = _rng.uniform(0.1, 1, SIZE)
COSTS = _rng.normal(size=(BATCH, SIZE))


def bent(c):
    return CURVATURE + jnp.outer(c, c) / SIZE


def loss(x, xi):
    return jnp.sum((x - FACTOR @ xi) ** 2)


def two_stage(c):
    matrix = jnp.concatenate([jnp.abs(A), jnp.eye(5)], 1)
    demands = 1 + jnp.abs(c).reshape(6, 5)
    problem = jd.TwoStage(c=jnp.ones(5), q=jnp.full(35, 9.0), W=matrix, T=jnp.eye(5), h=demands)
    return jd.solve_two_stage(problem, risk=jd.CVaR(tail=0.5)).x


def under_moments(c):
    errors = jd.Moments(c, mean_radius=1, cov_upper=bent(c), shape=bent(2 * c))
    return jd.robustify(lambda x, xi: jnp.sin(x @ xi), errors)(c)


def counterpart(c):
    region = jd.Box(c, c + 0.1)
    return jd.minimize(jnp.dot, 0 * c, region, bounds=(-1, 1), solver=jd.Counterpart()).x


# Each layer and solver that factorises a matrix.
CASES = {
    "solve_qp": lambda c: (
        jd.solve_qp(c, quadratic=CURVATURE, A=A, b=A @ INSIDE, G=G, h=G @ INSIDE + 1).x
    ),
    "recourse": lambda c: jd.recourse(c, A, A @ INSIDE, eps=0.1, quadratic=bent(c)).y,
    "barrier_solve": lambda c: (
        jd.barrier_solve(lambda y: c @ y, 0 * c, inequalities=lambda y: y @ y - 1, eps=0.1).y
    ),
    "support": lambda c: jd.support(jd.Polyhedron(np.vstack([G, -G]), np.ones(80)), c).point,
    "trust_region": lambda c: jd.trust_region(-bent(c), c, 1).step,
    "worst_case_covariance": lambda c: jd.worst_case_covariance(FACTOR + FACTOR.T, 0, bent(c)).cov,
    "MMD": lambda c: jd.worst_case(c, jd.MMD(0.1, CURVATURE)).probs,
    "Moments": under_moments,
    "WassersteinBall": lambda c: jd.robustify(loss, jd.WassersteinBall(A[:2], 0.1))(c),
    "solve_two_stage": two_stage,
    "Counterpart": counterpart,
    "Homotopy": lambda c: jd.minimize(loss, 0 * c, jd.Ellipsoid(c, 0.1), bounds=(-9, 9)).x,
    "OuterApproximation": lambda c: (
        jd.minimize(lambda x, xi: jnp.sum((x - c - xi) ** 2), 0 * c, jd.Box(0.0, 0.1)).x
    ),
    "SequentialBilevel": lambda c: (
        jd.minimize(
            lambda x, xi: jnp.sum((x - c) ** 2) + xi @ x[:2],
            0 * c,
            jd.Ellipsoid(jnp.zeros(2), 0.1),
            solver=jd.SequentialBilevel(curvature=0),
        ).x
    ),
    "homotopy": lambda c: jd.homotopy(lambda x, t: loss(x, t + c), 0 * c, bounds=(-9, 9)).x,
}


def differentiated(name):
    return jax.jit(jax.value_and_grad(lambda costs: jnp.sin(jax.vmap(CASES[name])(costs)).sum()))


def shared_calls(function, *args):
    """The shapes of the batches that LAPACK would get, if they are large enough to be shared."""
    program = jax.jit(function).lower(*args).as_text()
    calls = re.findall(r"@lapack_(\w+).*? : \((.*?)\) ->", program)
    assert calls
    shared = []
    for routine, operands in calls:
        shapes = re.findall(r"tensor<([\dx]+)xf", operands)
        matrices, *others = ([int(size) for size in shape.split("x")] for shape in shapes)
        # A triangular solve's work grows with its right-hand sides.
        entries = math.prod(others[0] if "trsm" in routine else matrices)
        if math.prod(matrices[:-2]) > 1 and entries * min(matrices[-2:]) >= SHARED_WORK:
            shared.append(matrices)
    return shared


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lapack.CAN_HANG = True
    functions = {name: differentiated(name) for name in CASES}
    print(json.dumps({name: shared_calls(functions[name], COSTS) for name in CASES}))
    for name in sys.argv[1:]:
        value, gradient = functions[name](COSTS)
        assert np.isfinite(value), name
        assert np.isfinite(gradient).all(), name
