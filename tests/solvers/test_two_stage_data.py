"""Random bounds, integer marks and sparse matrices, as the JAX engine meets them."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdro as jd
from tests.support.two_stage import highs_value

CAPS = np.array([[1.0, np.inf], [3.0, np.inf], [0.5, np.inf]])


def supply(**changes):
    """A demand of 4 is met from stock at 2, from a limited supplier at 1, or in a rush at 5."""
    data = {"c": [2], "q": [1, 5], "W": [[1, 1]], "T": [[1]], "h": [4], "y_bounds": (0, CAPS)}
    return jd.TwoStage(**data | changes, y_senses="G")


def test_random_bounds_alone_make_the_scenarios():
    problem = supply()
    solution = jd.solve_two_stage(problem)
    assert problem.scenario_count == 3
    assert "y_bounds[1]" in repr(problem)
    assert solution.success
    assert float(solution.value) == pytest.approx(highs_value(problem), rel=1e-7)


def test_scenario_costs_move_with_each_scenarios_own_bound():
    def total(caps):
        costs = jd.scenario_costs(supply(y_bounds=(0, caps)), [2.0], eps=1e-7)
        return jnp.sum(costs), costs

    slopes, costs = jax.grad(total, has_aux=True)(CAPS)
    assert_allclose(costs, [6, 2, 8], atol=1e-5)
    assert_allclose(slopes, [[-4, 0], [0, 0], [-4, 0]], atol=1e-5)


def test_random_bounds_in_the_nested_scheme():
    solution = jd.solve_two_stage(supply(), risk=lambda costs, x: jnp.mean(costs))
    assert float(solution.value) == pytest.approx(highs_value(supply()), rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "error", "text"),
    [
        ({"h": [[1], [2]]}, ValueError, "agree on a positive number of scenarios"),
        ({"y_bounds": (0, CAPS[None])}, ValueError, "leading scenario axis"),
        ({"y_bounds": (2, CAPS)}, ValueError, "crossed"),
        ({"x_bounds": (0, [[1], [2], [3]])}, ValueError, "`x_bounds` has shape"),
        ({"y_integer": [0, 1]}, TypeError, "a boolean for each variable"),
        ({"y_integer": [True] * 3}, ValueError, "`y_integer` has shape"),
        ({"x_integer": True, "quadratic": 1.0}, ValueError, "`quadratic` does not go with"),
    ],
)
def test_mistakes(changes, error, text):
    with pytest.raises(error, match=text):
        supply(**changes)


def test_integers_cannot_be_smoothed_or_traced():
    with pytest.raises(ValueError, match="cannot take `y_integer`"):
        jd.scenario_costs(supply(y_integer=True), [1.0], eps=0.1)
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda marks: supply(x_integer=marks))(True)


def test_a_program_that_was_pickled_without_integers_is_solved():
    problem = jd.TwoStage(c=[1], q=[3], W=[[1]], T=[[1]], h=[[1], [4]], y_senses="G")
    del vars(problem)["x_integer"], vars(problem)["y_integer"]
    assert jd.solve_two_stage(pickle.loads(pickle.dumps(problem))).value == pytest.approx(4)
