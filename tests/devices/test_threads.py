"""No layer starts two batched LAPACK calls at once, which can hang a machine with two cores."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd
from jaxdro._core import threads
from tests.support.threads import overlapping_calls

needs_workaround = pytest.mark.skipif(not threads.CAN_HANG, reason="this jaxlib does not hang")
MATRICES = np.ones((37, 4, 4))


def under_moments(m):
    errors = jd.Moments(m[0], mean_radius=1, cov_upper=m @ m.T, shape=m.T @ m)
    return jd.robustify(lambda x, xi: jnp.sin(x @ xi), errors)(m[1])


@needs_workaround
@pytest.mark.parametrize(
    "value",
    [
        lambda m: jd.worst_case_covariance(m, m @ m.T, m.T @ m).value,
        lambda m: jd.recourse(m[0], m[:2], m[0, :2], eps=0.1, quadratic=m @ m.T).value,
        lambda m: jd.trust_region(m[0, 0], jnp.tile(m[0], 25), 1).step[0],
        under_moments,
    ],
)
def test_calls_wait_for_each_other(value, monkeypatch):
    monkeypatch.setattr("jaxdro._core.threads._ENOUGH_THREADS", np.inf)
    assert overlapping_calls(jax.vmap(jax.value_and_grad(value)), MATRICES, batch=37) == []


@needs_workaround
@pytest.mark.parametrize("risk", [None, jd.CVaR(tail=0.5)])
def test_so_do_those_of_a_two_stage_solve(risk):
    def solve(m):
        problem = jd.TwoStage(c=m[0, 0], q=m[0, 1], W=m[:, :2], T=m[0, :2], h=m[:, 0, :2])
        return jd.solve_two_stage(problem, risk=risk)

    assert overlapping_calls(solve, MATRICES, batch=37) == []


@pytest.mark.parametrize("can_hang", [False, True])
def test_other_versions_get_no_workaround(can_hang, monkeypatch):
    monkeypatch.setattr(threads, "CAN_HANG", can_hang)
    monkeypatch.setattr(threads, "_ENOUGH_THREADS", np.inf)
    program = jax.jit(lambda m: threads.in_turn(jnp.linalg.cholesky, m)).lower(MATRICES).as_text()
    assert ("while" in program) == can_hang
    assert (threads.queued(MATRICES, MATRICES) is not MATRICES) == can_hang


def test_an_overlap_would_be_noticed():
    assert overlapping_calls(lambda m: [jnp.linalg.eigh(m + k) for k in (1, 2)], MATRICES, batch=37)
