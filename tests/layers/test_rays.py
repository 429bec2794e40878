"""Programs whose iterates run off along a ray, in awkward units."""

import jax
import numpy as np
import pytest

import jaxdro as jd
from benchmarks.stress.barrier import FAMILIES
from benchmarks.stress.trial import Fields, draw_batch, verdicts_of
from tests.support.checks import quick_jit


@pytest.mark.parametrize(("name", "shape"), [("recourse", (3, 6, 0)), ("barrier_solve", (2, 6, 9))])
def test_a_runaway_point_gets_no_false_status(name, shape, rng, default_precision):
    family = FAMILIES[name]
    problems = draw_batch(family, rng, shape, np.float32, 500)
    solve = quick_jit(jax.vmap(lambda problem: family.solve(Fields(**problem))))
    answers = jax.device_get(solve({k: v for k, v in problems.items() if k != "kind"}))
    assert [v for v in verdicts_of(family, problems, answers, np.float32) if v[0] == "false"] == []
    assert np.mean(answers["status"][problems["kind"] == "unbounded"] == jd.Status.UNBOUNDED) > 0.8
