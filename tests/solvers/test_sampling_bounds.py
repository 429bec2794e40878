"""Stock costs 1 and a shortage 3, and demand is uniform on (0, 1). The optimum is 5/6, at 2/3."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdro as jd
from jaxdro._core.versions import enable_x64
from tests.support.two_stage import highs_value

pytestmark = pytest.mark.filterwarnings("error")


def demands(key, count):
    return np.random.default_rng(np.asarray(jax.random.key_data(key))).random((count, 1))


def stocking(key, count, sign=1, most_short=np.inf, most_stock=9.0):
    """The first-stage rows are slack or idle, and one compilation serves each sign."""
    return jd.TwoStage(
        c=[sign * 1.0], q=[sign * 3.0], W=[[1.0]], T=[[1.0]], h=demands(key, count), y_senses="G",
        A=[[1.0], [1.0]], b=[most_stock, np.inf], x_senses="L", y_bounds=(0.0, most_short),
        maximize=sign < 0, names=["stock"],
    )  # fmt: skip


def true_cost(x):
    return x + 1.5 * (1 - x) ** 2


def test_the_figures_are_those_of_the_textbook_formulas():
    drawn = []

    def draw(key, count):
        drawn.append(stocking(key, count))
        return drawn[-1]

    found = jd.sampling_bounds(draw, samples=40, key=3, replications=5, confidence=0.9)
    x = float(found.x[0])
    optima = np.array([highs_value(problem) for problem in drawn])
    costs = np.array([x + 3 * np.maximum(problem.h - x, 0).mean() for problem in drawn])
    assert found.success
    assert costs[0] == pytest.approx(optima[0])
    optima, costs = optima[1:], costs[1:]

    def ends(values, level):
        return stats.t.interval(level, 4, values.mean(), stats.sem(values))

    expected = ends(optima, 0.9)[0], ends(costs, 0.9)[1], ends(costs - optima, 0.8)[1], costs.mean()
    found_figures = found.lower, found.upper, found.gap, found.value
    np.testing.assert_allclose(found_figures, expected, atol=1e-6)
    np.testing.assert_allclose([found.optima, found.costs], [optima, costs], atol=1e-7)
    assert found.names == ("stock",)


def test_the_bounds_hold_about_as_often_as_promised():
    runs = [jd.sampling_bounds(stocking, samples=40, key=k, replications=4) for k in range(60)]
    held = [r.lower <= 5 / 6 and true_cost(r.x[0]) <= r.upper for r in runs]
    assert sum(held) >= 54
    assert sum(true_cost(r.x[0]) - 5 / 6 <= r.gap for r in runs) >= 51
    assert np.median([r.gap / (r.upper - r.lower) for r in runs]) < 0.25


def test_a_seed_is_its_key():
    keys = 7, jax.random.key(7), jax.random.PRNGKey(7), 8
    lowers = [jd.sampling_bounds(stocking, samples=40, key=k, replications=2).lower for k in keys]
    assert lowers[0] == lowers[1] == lowers[2] != lowers[3]


def test_profits_in_float32_mirror_costs(capsys):
    costs = jd.sampling_bounds(stocking, samples=40, key=0)
    with enable_x64(False):
        profits = jd.sampling_bounds(
            lambda *draw: stocking(*draw, sign=-1), samples=40, key=0, progress=True
        )
    assert profits.success
    assert profits.lower.dtype == np.float32
    mirrored = -profits.upper, -profits.lower, profits.gap, -profits.value
    np.testing.assert_allclose(
        mirrored, [costs.lower, costs.upper, costs.gap, costs.value], atol=1e-3
    )
    assert "sampling bounds" in capsys.readouterr().err


def test_a_plan_that_a_new_scenario_breaks_has_no_upper_bound():
    with pytest.warns(jd.ConvergenceWarning, match="plan is infeasible"):
        found = jd.sampling_bounds(lambda *draw: stocking(*draw, most_short=0.1), samples=40, key=1)
    assert found.status == jd.Status.STALLED
    assert found.upper == found.gap == np.inf
    assert 0.8 < found.lower < true_cost(0.9)


def test_an_infeasible_sample_makes_the_problem_infeasible():
    with pytest.warns(jd.ConvergenceWarning, match="INFEASIBLE"):
        found = jd.sampling_bounds(lambda *draw: stocking(*draw, 1, 0.1, 0.2), samples=40, key=0)
    assert found.lower == found.upper == np.inf


def test_a_draw_that_ignores_its_key_is_pointed_out():
    with pytest.warns(UserWarning, match="same scenarios for every key"):
        jd.sampling_bounds(lambda _, n: stocking(jax.random.key(0), n), samples=40, key=0)


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"draw": None}, TypeError, "`draw` must be a function"),
        ({"draw": demands}, TypeError, "must return a jd.TwoStage"),
        ({"samples": 0}, ValueError, "`samples`"),
        ({"replications": 1}, ValueError, "`replications`"),
        ({"confidence": 95}, ValueError, "`confidence`"),
        ({"key": 0.5}, TypeError, "`key`"),
        (
            {"draw": lambda key, n: stocking(key, n, most_stock=1 + demands(key, 1).item())},
            ValueError,
            "same first-stage",
        ),
    ],
)
def test_bad_input_is_named(change, error, text):
    with pytest.raises(error, match=text):
        jd.sampling_bounds(**{"draw": stocking, "samples": 40, "key": 0} | change)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda key: jd.sampling_bounds(stocking, samples=40, key=key))(jax.random.key(0))
