"""Outside `jit`, points are padded to a few counts. That must change the wait and nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd
from jaxdro._models.padding import padded_count
from jaxdro._trace.stepwise import segments

SETS = {
    "Burg": lambda points: jd.Samples(points, jd.Burg(0.5)),
    "L1": lambda points: jd.Samples(points, jd.L1(0.3)),
    "LInf": lambda points: jd.Samples(points, jd.LInf(0.1)),
    "Wasserstein": lambda points: jd.WassersteinBall(points, 0.1),
    "Sinkhorn": lambda points: jd.SinkhornBall(
        points, 0.1, bandwidth=0.1, key=jax.random.key(0), draws=4
    ),
}


def loss(x, xi):
    return jnp.sum((x - xi) ** 2)


def points_led_by_the_worst(count):
    """The copies are of the first point, so this tempts a set to give them mass."""
    return np.append(4.0, np.linspace(-1, 1, count - 1))[:, None]


@pytest.mark.parametrize("name", SETS)
def test_the_worst_case_is_that_of_the_points_as_given(name):
    uncertainty = SETS[name](points_led_by_the_worst(6))
    found = jd.minimize(loss, np.zeros(1), uncertainty)
    unpadded = jd.robustify(loss, uncertainty)
    assert found.success
    np.testing.assert_allclose(found.value, unpadded(found.x), rtol=1e-9)
    assert found.value <= min(unpadded(found.x + step) for step in (-1e-3, 1e-3))
    given, expected = (
        jax.tree.leaves(own) for own in (found.worst_case, unpadded.worst_case(found.x))
    )
    for part, right in zip(given, expected, strict=True):
        np.testing.assert_allclose(part, right, atol=1e-6, strict=True)


def test_a_fold_with_one_more_row_compiles_nothing(monkeypatch):
    def solve(count):
        data = jd.Samples(points_led_by_the_worst(count), jd.Burg(0.5))
        return jd.minimize(loss, np.zeros(1), data, constraints=lambda x, xi: x + xi - 9)

    solve(8)
    monkeypatch.setattr(segments.Segment, "lowered", lambda _: pytest.fail("It compiled again."))
    found = solve(9)
    assert found.worst_case.weights.shape == (9,)
    np.testing.assert_allclose(found.constraint_worst_cases.weights.sum(1), [1.0], strict=True)
    assert found.constraint_worst_cases.weights.shape == (1, 9)


def test_the_sizes_are_few_and_add_little():
    counts = np.arange(1, 20_000)
    sizes = np.array([padded_count(int(count)) for count in counts])
    assert np.all((counts <= sizes) & (sizes <= np.maximum(counts * 1.125, counts + 8)))
    assert len(set(sizes)) < 80


def test_a_flat_stretch_whose_slope_is_rounding_does_not_stall():
    """The tail is exactly six points, so the level may lie anywhere between two losses."""

    def risk(x, day):
        loss = -x[:-1] @ day
        return loss + 10 * (x[-1] + jax.nn.relu(loss - x[-1]) / 0.2)

    ranks = np.arange(1, 11)
    for seed in range(4):
        returns = np.random.default_rng(seed).normal(0.03 * ranks, 0.025 * ranks, (30, 10))
        found = jd.minimize(
            risk,
            np.append(np.full(10, 0.1), 0),
            jd.WassersteinBall(returns, 1.0, order=1, norm=1),
            equalities=lambda x: x[:-1].sum() - 1,
            bounds=(np.append(np.zeros(10), -np.inf), None),
        )
        # At so large a radius, equal weights are best.
        losses = np.sort(-returns.mean(1))
        assert found.success
        np.testing.assert_allclose(found.value, losses.mean() + 10 * losses[-6:].mean() + 5.1, 1e-6)
