"""What the stoch file means, and how its scenarios are listed and sampled."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.smps import stoch

pytestmark = pytest.mark.filterwarnings("error")

MIXED = stoch(
    "INDEP DISCRETE",
    " RUSH COST 7 0.1",
    " RUSH COST 9 0.9",
    "BLOCKS DISCRETE",
    " BL WEATHER LATER 0.3",
    " BUY STOCK -0.5 DEMAND 0.25",
    " SHIP DEMAND 2",
    " BL WEATHER LATER 0.7",
    " SHIP DEMAND 3",
    " BUY STOCK -0.75",
)


def many_factors(read, factors, outcomes, **options):
    rows = "".join(f" L R{i}\n" for i in range(factors))
    lines = [f" RHS R{i} {k} {1 / outcomes}" for i in range(factors) for k in range(outcomes)]
    return read(("COLUMNS", rows + "COLUMNS"), sto=stoch("INDEP DISCRETE", *lines), **options)


def test_factors_multiply_and_blocks_inherit_from_their_first_outcome(read):
    problem = read(sto=MIXED)
    assert_allclose(problem.probs, [0.03, 0.07, 0.27, 0.63])
    assert_array_equal(problem.q[:, 1], [7, 7, 9, 9])
    assert_array_equal(problem.W[:, 1, 0], [2, 3, 2, 3])
    assert_array_equal(problem.T[:, :, 0], [[-0.5, 0.25], [-0.75, 0.25]] * 2)
    assert_array_equal(problem.h, [0.0, 5.0], strict=True)


@pytest.mark.parametrize("root", ["ROOT", "'ROOT'"])
@pytest.mark.parametrize("header", ["SCENARIOS", "SCENARIOS DISCRETE REPLACE"])
def test_scenarios_inherit_from_their_parent(read, header, root):
    lines = [
        f" SC A {root} 0.5 NOW",
        " RHS DEMAND 1 STOCK 2",
        " RHS BUDGET 10",
        " SC B A 0.25 LATER",
        " RHS DEMAND 3",
        f" SC C {root} 0.25 LATER",
    ]
    problem = read(sto=stoch(header, *lines))
    assert_array_equal(problem.h, [[2, 1], [2, 3], [0, 5]])
    assert_array_equal(problem.probs, [0.5, 0.25, 0.25])


@pytest.mark.parametrize(("mode", "demands"), [("ADD", [7, 8]), ("MULTIPLY", [10, 15])])
@pytest.mark.parametrize(
    ("section", "outcome"),
    [
        ("INDEP", " RHS DEMAND {0} 0.5"),
        ("BLOCKS", " BL B LATER 0.5\n RHS DEMAND {0}"),
        ("SCENARIOS", " SC S{0} ROOT 0.5 LATER\n RHS DEMAND {0}"),
    ],
)
def test_values_may_act_on_the_core(read, section, outcome, mode, demands):
    problem = read(sto=stoch(f"{section} DISCRETE {mode}", outcome.format(2), outcome.format(3)))
    assert_array_equal(problem.h[:, 1], demands)


def test_a_third_outcome_inherits_from_the_first_and_not_from_the_second(read):
    outcomes = " RUSH COST 7\n RHS DEMAND 1", " RUSH COST 9\n RHS DEMAND 2", " RHS DEMAND 3"
    lines = (f" BL B LATER {p}\n{o}" for p, o in zip((0.5, 0.25, 0.25), outcomes, strict=True))
    assert_array_equal(read(sto=stoch("BLOCKS DISCRETE", *lines)).q[:, 1], [7, 9, 7])


def test_a_column_may_be_called_like_a_code(read):
    assert_array_equal(read(("SHIP", "BL"), sto=MIXED).W, read(sto=MIXED).W)


def test_a_certain_outcome_needs_no_scenario_axis(read):
    problem = read(sto=stoch("INDEP DISCRETE", " RHS DEMAND 3 1"))
    assert problem.scenario_count == 1
    assert_array_equal(problem.h, [0.0, 3.0], strict=True)


def test_tiny_probabilities_are_kept(read):
    lines = " RHS DEMAND 1 1", " RHS DEMAND 2 1e-13", " RHS DEMAND 3 0"
    assert_allclose(read(sto=stoch("INDEP DISCRETE", *lines)).probs, [1, 1e-13, 0])


@pytest.mark.parametrize("middle", [0.49, 0.50002, 0.51])
def test_probabilities_near_one_are_normalised(read, middle):
    with pytest.warns(UserWarning, match=r"depot\.sto, line 3: .* normalised") as caught:
        problem = read(("0.5", str(middle)))
    assert [warning.filename.endswith("conftest.py") for warning in caught] == [True]
    assert_allclose(problem.probs, np.array([0.25, middle, 0.25]) / (0.5 + middle))


def test_one_warning_counts_the_other_normalised_factors(read):
    rows = "".join(f" L R{i}\n" for i in range(3))
    lines = [f" RHS R{i} {k} 0.333" for i in range(3) for k in range(3)]
    with pytest.warns(UserWarning, match="So were those of 2 more"):
        read(("COLUMNS", rows + "COLUMNS"), sto=stoch("INDEP DISCRETE", *lines))


@pytest.mark.parametrize(("factors", "count"), [(7, "10,000,000"), (400, r"1\.0e\+400")])
def test_too_many_to_list(read, factors, count):
    with pytest.raises(ValueError, match=f"{count} scenarios.*`samples=`"):
        many_factors(read, factors, 10)
    assert many_factors(read, factors, 10, samples=3).h.shape == (3, factors + 2)


def test_too_large_to_store(read):
    rows = "".join(f" L R{i}\n" for i in range(1000))
    with pytest.raises(ValueError, match=r"GiB.*`samples=`"):
        read(("COLUMNS", rows + "COLUMNS"), samples=10**6)
    with pytest.raises(ValueError, match="GiB"):
        read(samples=10**15)


def test_a_sample_follows_the_joint_distribution(read):
    problem = read(sto=MIXED, samples=100_000)
    drawn = np.stack([problem.q[:, 1], problem.W[:, 1, 0], problem.T[:, 0, 0]], axis=1)
    _, counts = np.unique(drawn, axis=0, return_counts=True)
    assert_allclose(counts / 100_000, [0.03, 0.07, 0.27, 0.63], atol=0.005)
    assert_allclose(problem.probs, 1e-5)


def test_a_latin_hypercube_has_exact_margins_and_independent_factors(read):
    problem = read(sto=MIXED, samples=10_000, latin_hypercube=True)
    dear, fair = problem.q[:, 1] == 7, problem.W[:, 1, 0] == 2
    assert (dear.sum(), fair.sum()) == (1000, 3000)
    assert np.mean(dear & fair) == pytest.approx(0.03, abs=0.005)
    # Each scenario by itself follows the distribution, however few there are.
    firsts = [read(samples=2, key=key, latin_hypercube=True).h[0, 1] for key in range(200)]
    assert_allclose(np.unique(firsts, return_counts=True)[1], [50, 100, 50], atol=20)


def test_a_key_keeps_its_sample_between_releases(read):
    assert_array_equal(read(samples=8, key=5).h[:, 1], [4, 4, 4, 4, 2, 4, 2, 4])


def test_the_key_fixes_the_sample(read):
    def sample(key):
        return read(samples=50, key=key).h

    assert_array_equal(sample(None), sample(0))
    assert_array_equal(sample(7), sample(jax.random.key(7)))
    assert_array_equal(sample(7), sample(jax.random.PRNGKey(7)))
    assert not np.array_equal(sample(7), sample(8))


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("samples", 0, ValueError),
        ("samples", 1e3, TypeError),
        ("key", -1, ValueError),
        ("key", 0.5, TypeError),
        ("key", np.zeros((3, 2), np.uint32), TypeError),
    ],
)
def test_bad_arguments(read, name, value, error):
    with pytest.raises(error, match=f"`{name}` must be"):
        read(**{name: value})
