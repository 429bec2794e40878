"""Each solver once with XLA's own settings, which the other tests cut down to compile sooner."""

import json
import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd

AROUND_ONE = jd.Ellipsoid(1.0, 0.5)
DEMANDS = np.array([[1.0], [2.0], [6.0]])
SHORTAGE = {"W": [[1.0]], "T": [[1.0]], "h": DEMANDS}


def design(solver):
    """The worst case is x² − x + |x|/2, which is least at 1/4."""
    return jd.minimize(lambda x, xi: x**2 - x * xi, 1.0, AROUND_ONE, solver=solver)


def two_stages():
    stocking = jd.TwoStage(c=[1.0], q=[2.0], **SHORTAGE, y_senses="G")
    return jd.solve_two_stage(stocking, risk=jd.KL(0.0))


def many_stages():
    return jd.solve_multistage(
        jd.MultiStage([jd.Stage(c=[1.0]), jd.Stage(c=[2.0], **SHORTAGE, senses="G")])
    )


# A solve, and its optimum in closed form. The best stock is 2, and falls short by 4 once in three.
SOLVES = {
    "Homotopy": (lambda: design(jd.Homotopy()), -1 / 16),
    "OuterApproximation": (lambda: design(jd.OuterApproximation()), -1 / 16),
    "SequentialBilevel": (lambda: design(jd.SequentialBilevel(curvature=0)), -1 / 16),
    "Counterpart": (lambda: design(jd.Counterpart()), -1 / 16),
    "DerivativeFree": (lambda: design(jd.DerivativeFree(max_evals=200)), -1 / 16),
    "solve_two_stage": (two_stages, 2 + 8 / 3),
    "solve_multistage": (many_stages, 2 + 8 / 3),
    "solve_qp": (lambda: jd.solve_qp([1.0, 2.0], A=[[1, 1]], b=[3], bounds=(0, 2)), 4),
    "recourse": (lambda: jd.recourse([1.0, 2.0], [[1, 1]], [3], eps=1e-5), 3),
    "barrier_solve": (
        lambda: jd.barrier_solve(jnp.exp, 1.0, inequalities=jnp.negative, eps=1e-5),
        1,
    ),
}


@pytest.mark.processes
def test_each_solver_reaches_its_closed_form():
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    run = subprocess.run([sys.executable, __file__], env=plain, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    expected = {name: [True, pytest.approx(value, 1e-3)] for name, (_, value) in SOLVES.items()}
    assert json.loads(run.stdout) == expected


if __name__ == "__main__":
    found = {name: solve() for name, (solve, _) in SOLVES.items()}
    print(json.dumps({name: [bool(own.success), float(own.value)] for name, own in found.items()}))
