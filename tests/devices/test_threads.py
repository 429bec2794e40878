"""Some versions of jaxlib hang if two threads both share out a batch of LAPACK calls."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdro._core import lapack
from tests.devices import large_batches
from tests.devices.large_batches import shared_calls


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(lapack, "CAN_HANG", True)
    monkeypatch.setenv("PJRT_NPROC", "2")


@pytest.mark.processes
def test_no_solver_makes_a_call_that_could_hang_and_large_batches_end():
    """A process of its own holds no trace that was made for more threads."""
    environment = os.environ | {"PJRT_NPROC": "2", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, large_batches.__file__, "solve_qp", "recourse", "trust_region"]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == {name: [] for name in large_batches.CASES}


@pytest.mark.parametrize("batch", [(300,), (7, 50), (50, 7)])
@pytest.mark.parametrize(
    ("ours", "numpys"),
    [
        (lapack.cholesky, np.linalg.cholesky),
        (lapack.inverse, np.linalg.inv),
        (lapack.pseudo_inverse, np.linalg.pinv),
        (lambda m: lapack.eigh(m)[0], np.linalg.eigvalsh),
    ],
)
def test_chunks_are_small_and_give_the_same_answer(ours, numpys, batch, two_threads, rng):
    factors = rng.normal(size=(*batch, 12, 24))
    matrices = factors @ factors.swapaxes(-1, -2)
    assert shared_calls(jax.vmap(ours), matrices) == []
    np.testing.assert_allclose(jax.jit(jax.vmap(ours))(matrices), numpys(matrices), atol=1e-10)


@pytest.mark.parametrize(
    ("ours", "jaxs"), [(lapack.inverse, jnp.linalg.inv), (lapack.pseudo_inverse, jnp.linalg.pinv)]
)
def test_the_inverses_have_jaxs_derivatives(ours, jaxs, two_threads, rng):
    matrix = rng.normal(size=(3, 3 if ours is lapack.inverse else 4))
    np.testing.assert_allclose(jax.jit(jax.jacrev(ours))(matrix), jax.jacrev(jaxs)(matrix), 1e-8)


def test_other_versions_get_one_call(two_threads, monkeypatch):
    monkeypatch.setattr(lapack, "CAN_HANG", False)
    assert shared_calls(lambda m: lapack.cholesky(m), np.ones((300, 12, 12))) == [[300, 12, 12]]
