"""The layers give one answer however they are called, and new numbers are not traced again."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd

X = np.array([0.0, 3.0, 4.0])
# Each with its value at size 1, and that value's gradient in X.
LAYERS = {
    "robust_mean": (lambda x, size: jd.robust_mean(x, jd.CVaR(tail=size / 2)), 11 / 3, [0, 1, 2]),
    "project_simplex": (
        lambda x, size: jd.project_simplex(x, total=2 * size)[2],
        1.5,
        [0, -1.5, 1.5],
    ),
    "trust_region": (lambda x, size: jd.trust_region(0.0, x, size).value, -5.0, [0, -1.8, -2.4]),
}


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_values_and_gradients(self):
        for layer, value, thrice_the_slope in LAYERS.values():
            found = self.variant(jax.value_and_grad(layer))(X, 1.0)
            chex.assert_trees_all_close(found, (value, np.array(thrice_the_slope) / 3), atol=1e-12)


@pytest.mark.parametrize("name", LAYERS)
def test_new_numbers_are_not_traced_again(name):
    chex.clear_trace_counter()
    layer = jax.jit(chex.assert_max_traces(LAYERS[name][0], n=1))
    assert layer(X, 1.0) != layer(X + 1, 0.5)


def test_one_trace_is_differentiated_in_one_argument_and_then_in_another():
    layer = jax.jit(lambda x, tail: jd.robust_mean(x, jd.CVaR(tail=tail)))
    chex.assert_trees_all_close(jax.grad(layer, 0)(X, 0.5), np.array([0, 1, 2]) / 3)
    chex.assert_trees_all_close(jax.grad(layer, 1)(X, 0.5), -4 / 3)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, jnp.float64])
def test_results_keep_the_batch_and_the_dtype(dtype):
    losses = jax.ShapeDtypeStruct((2, 5, 3), dtype)
    found = jax.eval_shape(lambda x: jd.worst_case(x, jd.KL(0.1), axis=1), losses)
    chex.assert_shape([found.value, found.gap, found.status, found.steps], (2, 3))
    chex.assert_trees_all_equal_shapes_and_dtypes(found.probs, losses)
    chex.assert_type([found.value, found.gap], dtype)
