import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd
from tests.support.checks import assert_derivatives
from tests.support.reweighting import EVERY_KIND, SMOOTH, make, transport_cost

every_set = pytest.mark.parametrize("kind", EVERY_KIND)
LOSSES = np.array([0.3, -1.2, 0.9, 2.0, 0.1])
WEIGHTS = np.array([0.9, 0.3, 1.4, 0.7, 1.1])
PROBE = np.array([0.5, -0.3, 1.1, 0.2, -0.8])


@every_set
def test_value_and_probs_to_second_order(kind):
    def both(losses, weights, size):
        result = jd.worst_case(losses, make(kind, size, 5), weights=weights)
        return result.value + jnp.sin(PROBE @ result.probs)

    assert_derivatives(both, LOSSES, WEIGHTS, 0.8 if kind is jd.PearsonChi2 else 0.27)


@pytest.mark.parametrize("kind", [jd.Burg, jd.Hellinger, jd.NeymanChi2])
def test_mass_spilled_onto_a_zero_weight(kind):
    def value(losses, weights, radius):
        return jd.robust_mean(losses, kind(radius), weights=jnp.insert(weights, 3, 0))

    assert_derivatives(value, LOSSES, np.delete(WEIGHTS, 3), 0.5)


def test_transport_costs_and_spectra():
    def transported(log_cost):
        ball = jd.Wasserstein(0.4, jnp.exp(log_cost) * transport_cost(5))
        result = jd.worst_case(LOSSES, ball, weights=WEIGHTS)
        return result.value + PROBE @ result.probs

    def ranked(rises):
        spectrum = jnp.cumsum(rises)
        return jd.robust_mean(LOSSES, jd.Spectral(spectrum / spectrum.sum()), weights=WEIGHTS)

    assert_derivatives(transported, np.zeros((5, 5)), order=1)
    assert_derivatives(ranked, WEIGHTS, order=1)


def test_mean_weight():
    def value(tail, mean_weight):
        return jd.robust_mean(LOSSES, jd.CVaR(tail=tail, mean_weight=mean_weight))

    assert_derivatives(value, 0.33, 0.4)


def test_reverse_over_reverse_and_third_order():
    def value(x):
        return jd.robust_mean(LOSSES + x * PROBE, jd.KL(0.2 + x))

    assert_derivatives(jax.grad(value), 0.05)


@every_set
def test_degenerate_points_have_finite_derivatives_in_float32(kind):
    @jax.jit
    def derivatives(losses, size, where):
        def value(losses, weights, size):
            # Ties are shared evenly only where the costs treat them alike.
            even = kind(size, 1 - np.eye(3)) if kind is jd.Wasserstein else make(kind, size, 3)
            return jd.robust_mean(losses, even, weights=weights, where=where)

        weights = jnp.ones(3, jnp.float32)
        gradients = jax.value_and_grad(value, (0, 1, 2))(losses, weights, size)
        return gradients, jax.hessian(value)(losses, weights, size)

    everything, first_two = np.ones(3, bool), np.array([True, True, False])
    for losses, size, where, expected in [
        ([0, 0, np.nan], 0.3, first_two, [0.5, 0.5, 0]),
        ([1, 2, np.inf], 0.0, first_two, [0.5, 0.5, 0]),
        ([1, 2, 3], 0.0, everything, [1 / 3] * 3),
        ([4, 4, 4], 0.3, everything, [1 / 3] * 3),
        ([1, 4, 4], 1e9, everything, [0, 0.5, 0.5]),
    ]:
        found = derivatives(np.float32(losses), np.float32(size), where)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found)), (losses, found)
        np.testing.assert_allclose(found[0][1][0], expected, atol=1e-6)


@pytest.mark.parametrize(("kind", "curvature"), list(zip(SMOOTH, [2, 2, 4, 1, 1], strict=True)))
def test_slope_at_a_tiny_radius(kind, curvature):
    """The value is mean + √(curvature·radius·variance) to first order, even in float32."""
    slope = jax.grad(lambda r: jd.robust_mean(np.float32(LOSSES), kind(r)))(np.float32(1e-14))
    assert slope == pytest.approx(np.sqrt(curvature * LOSSES.var() / 1e-14) / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "expected"), [(jd.L1, 1.6), (jd.L2, np.sqrt(5) * LOSSES.std()), (jd.LInf, 4.0)]
)
def test_norm_balls_have_their_one_sided_slope_at_radius_zero(kind, expected):
    assert jax.grad(lambda r: jd.robust_mean(LOSSES, kind(r)))(0.0) == pytest.approx(expected)


def test_the_gradient_of_the_value_needs_no_implicit_solve():
    def exponentials(function):
        return str(jax.make_jaxpr(function)(LOSSES)).count("= floor ")

    def value(losses):
        return jd.robust_mean(losses, jd.KL(0.1))

    assert exponentials(jax.grad(value)) == exponentials(value) > 0


def test_the_slope_in_the_radius_where_the_range_overflows(default_precision):
    losses = jnp.array([-2e38, 2e38])
    slope = jax.grad(lambda radius: jd.robust_mean(losses, jd.PearsonChi2(radius)))(0.64)
    assert float(slope) == pytest.approx(2e38 / 1.6, rel=1e-4)
