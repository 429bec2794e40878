import jax
import numpy as np
import pytest

import jaxdro as jd


def test_a_gradient_does_not_depend_on_those_that_were_taken_before():
    """JAX caches a forward rule for each choice of arguments, but one structure of residuals."""
    losses = np.array([1.0, 2.0, 4.0, 3.0, 2.5, 1.5, 2.0])

    def robust(radius, losses):
        return jd.robust_mean(losses, jd.PearsonChi2(radius))

    def batch(radii):
        return jax.vmap(robust, (0, None))(radii, losses).sum()

    expected = losses.std() / 0.4
    assert jax.grad(robust, 0)(0.04, losses) == pytest.approx(expected)
    assert jax.grad(robust, 1)(0.04, losses).sum() == pytest.approx(1)
    np.testing.assert_allclose(jax.grad(batch)(np.full(2, 0.04)), expected)


def test_second_and_forward_derivatives_pass_through_a_scan():
    def step(x, values):
        return x + jd.robust_mean(values, jd.PearsonChi2(0.04)) / 2

    def scanned(x):
        return (jax.lax.scan(lambda values, _: (step(x, values), None), x, length=2)[0] ** 2).sum()

    def by_formula(x):
        once = x + (x.mean() + 0.2 * x.std()) / 2
        return ((x + (once.mean() + 0.2 * once.std()) / 2) ** 2).sum()

    x = np.array([0.3, 0.9, 0.5])
    for derivative in (jax.hessian, lambda f: jax.jacrev(jax.grad(f))):
        np.testing.assert_allclose(derivative(scanned)(x), derivative(by_formula)(x))
    np.testing.assert_allclose(jax.jacfwd(jd.forward_mode(scanned))(x), jax.grad(by_formula)(x))
    slope = jax.jacfwd(jd.forward_mode(scanned))
    np.testing.assert_allclose(jax.jacfwd(slope)(x), jax.hessian(by_formula)(x))
