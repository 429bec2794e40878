"""A long sample starts from a guess on a part of it, which may mislead but must not matter."""

import jax
import numpy as np
import pytest

import jaxdro as jd
from benchmarks import workloads
from benchmarks.references.reweighting import REFERENCES
from jaxdro._numerics.thinning import LONG, STRIDE, thin
from tests.support.reweighting import assert_worst_case

N = LONG + 5


def samples(rng):
    normal, read = rng.normal(size=N), np.arange(N) % STRIDE == 0
    uneven = rng.lognormal(size=N)
    yield "typical", normal, uneven
    yield "skewed", normal**2, np.ones(N)
    yield "the part is too high", normal + 3 * read, uneven
    yield "the part is constant", np.where(read, 0, normal), uneven
    yield "the part has next to no weight", normal, np.where(read, 1e-30, uneven)


@pytest.mark.parametrize("name", workloads.radii(N))
def test_the_worst_case_is_optimal_and_takes_few_passes(name, rng):
    solve = jax.jit(lambda losses, chosen, weights: jd.worst_case(losses, chosen, weights=weights))
    for case, losses, weights in samples(rng):
        weights, radius = weights / weights.sum(), workloads.radii(N)[name][1]
        chosen = jd.CVaR(tail=radius) if name == "CVaR" else getattr(jd, name)(radius)
        found, reference = solve(losses, chosen, weights), REFERENCES[name]
        probs = np.asarray(found.probs)
        assert found.success, case
        assert probs.min() >= 0 and probs.sum() == pytest.approx(1, abs=1e-12), case
        assert reference.usage(probs, weights, radius) == pytest.approx(1, abs=1e-9), case
        assert found.value == pytest.approx(reference.value(losses, weights, radius), abs=1e-9), (
            case
        )
        if case == "typical":
            assert found.steps <= (10 if name in ("CVaR", "L1", "LInf") else 4)


def test_the_part_of_a_huge_sample_is_not_long_itself():
    sizes = [
        jax.eval_shape(thin, jax.ShapeDtypeStruct((LONG * k,), float)).size for k in (1, 31, 999)
    ]
    assert all(LONG // 32 <= size < LONG for size in sizes)


def test_float32_under_heavy_tails(rng):
    for losses in rng.standard_cauchy((3, N)).astype(np.float32):
        weights = rng.lognormal(0, 4, N).astype(np.float32)
        found = jd.worst_case(losses, jd.PearsonChi2(8.0), weights=weights)
        assert_worst_case(jd.PearsonChi2, 8.0, losses, weights, found)
