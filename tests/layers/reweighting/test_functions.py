import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdro as jd
from tests.support.checks import count_compilations

KL = jd.KL(0.1)


@pytest.mark.parametrize("axis", [0, -1, (0, 2), None, ()])
def test_axes_weights_and_masks(axis, rng):
    losses, weights = rng.normal(size=(3, 4, 5)), rng.random((4, 1))
    where = rng.random((3, 4, 5)) < (2 if axis == () else 0.9)
    result = jd.worst_case(losses, KL, weights=weights, where=where, axis=axis)
    assert result.value.shape == result.status.shape == losses.sum(axis).shape
    np.testing.assert_allclose((result.probs * losses).sum(axis), result.value, atol=1e-12)
    with np.errstate(invalid="ignore"):
        q = weights * where / (weights * where).sum(axis, keepdims=True)
        divergence = np.nansum(result.probs * np.log(np.asarray(result.probs) / q), axis)
    np.testing.assert_allclose(divergence, 0.1 * (where.sum(axis) > 1), atol=1e-10)


def test_a_weight_vector_runs_along_the_axis_and_radii_along_the_batch(rng):
    losses, weights, radii = rng.normal(size=(3, 3)), rng.random(3), np.array([0.0, 0.1, 0.2])
    values = jd.robust_mean(losses, jd.KL(radii), weights=weights, axis=0)
    for column, radius, value in zip(losses.T, radii, values, strict=True):
        assert value == pytest.approx(float(jd.robust_mean(column, jd.KL(radius), weights=weights)))


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float32])
def test_results_keep_the_dtype(dtype):
    losses = jnp.array([1, 2, 3], dtype)
    value, gradient = jax.value_and_grad(jd.robust_mean)(losses, jd.CVaR(tail=2 / 3))
    assert value.dtype == gradient.dtype == dtype
    assert value == pytest.approx(2.5, abs=1e-6)


def test_lists_and_integers_in_default_precision(default_precision):
    value = jd.robust_mean([1, 2, 3], jd.CVaR(tail=1), weights=np.array([1, 1, 2]))
    assert value.dtype == jnp.float32
    assert value == 2.25


def test_changing_a_radius_does_not_recompile():
    losses = jnp.arange(11.0)
    step = eqx.filter_jit(jax.grad(jd.robust_mean))
    with count_compilations() as compilations:
        for radius in (0.1, 0.2, 0.3, 1):
            step(losses, jd.KL(radius))
    assert len(compilations) == 1


def test_scan_vmap_and_closures():
    losses = jnp.array([1.0, 2.0, 4.0])

    def total(scale):
        def step(carry, tail):
            return carry + jd.robust_mean(scale * losses, jd.CVaR(tail=tail)), None

        return jax.lax.scan(step, 0.0, jnp.array([1 / 3, 2 / 3]))[0]

    np.testing.assert_allclose(jax.vmap(jax.grad(total))(jnp.array([1.0, -1.0])), [7, 2.5])


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: jd.KL(-0.1), ValueError, "radius"),
        (lambda: jd.L2(np.nan), ValueError, "radius"),
        (lambda: jd.KL("big"), TypeError, "radius"),
        (lambda: jd.CVaR(tail=0), ValueError, "tail"),
        (lambda: jd.CVaR(tail=0.5, mean_weight=2), ValueError, "mean_weight"),
        (lambda: jd.robust_mean([1, 2], 0.1), TypeError, "ambiguity"),
        (lambda: jd.robust_mean([1, 2], jd.KL), TypeError, "ambiguity"),
        (lambda: jd.robust_mean([], KL), ValueError, "losses"),
        (lambda: jd.robust_mean([1j, 2], KL), TypeError, "losses"),
        (lambda: jd.robust_mean([[1], [1, 2]], KL), TypeError, "losses"),
        (lambda: jd.robust_mean([1, 2], KL, axis=1), ValueError, "axis"),
        (lambda: jd.robust_mean([1, 2], KL, weights=[1, 2, 3]), ValueError, r"weights.*\(3,\)"),
        (lambda: jd.robust_mean([1, 2], KL, weights=[1, -2]), ValueError, "weights"),
        (lambda: jd.robust_mean([1, 2], KL, weights=[0, 0]), ValueError, "weights"),
        (lambda: jd.robust_mean([1, 2], KL, where=[1.0, 0.5]), ValueError, "where"),
        (lambda: jd.robust_mean([1, 2], KL, outliers=1), ValueError, "outliers"),
        (lambda: jd.CVaR(0.1), TypeError, "tail=0.1"),
        (lambda: jd.robust_mean([1, 2], jd.KL([0.1, 0.2])), ValueError, "radius"),
    ],
)
def test_bad_input_is_named(call, error, text):
    with pytest.raises(error, match=text):
        call()
    with pytest.raises(error, match=text):
        jax.jit(call)()


def test_a_bad_member_fails_alone_and_adds_nothing_to_derivatives():
    losses = jnp.array([[1.0, 2.0, 4.0]] * 5).at[1, 0].set(jnp.nan)
    weights = jnp.ones((5, 3)).at[3, 1].set(-1).at[4].set(0)
    radii = jnp.array([0.1, 0.1, -0.1, 0.1, 0.1])

    def solve(shift, weights, radii):
        return jd.worst_case(losses + shift, jd.KL(radii), weights=weights, axis=1)

    result = jax.jit(solve)(jnp.zeros(3), weights, radii)
    assert [jd.Status(int(s)).name for s in result.status] == [
        "SUCCESS",
        "NONFINITE",
        *["INVALID_INPUT"] * 3,
    ]
    assert np.isnan(result.value[1:]).all()
    assert np.isnan(result.probs[1:]).all()

    def masked(shift, weights, radii):
        result = solve(shift, weights, radii)
        return jnp.where(result.success, result.value + jnp.sum(result.probs**2, 1), 0).sum()

    def alone(shift):
        result = jd.worst_case(losses[0] + shift, KL)
        return result.value + jnp.sum(result.probs**2)

    for derivative in (jax.grad, lambda f: jax.jacrev(jax.grad(f))):
        found = jax.jit(derivative(masked))(jnp.zeros(3), weights, radii)
        np.testing.assert_allclose(found, jax.jit(derivative(alone))(jnp.zeros(3)), atol=1e-12)


def test_a_failure_that_is_used_has_no_plausible_gradient():
    assert np.isnan(jax.grad(jd.robust_mean)(jnp.array([1.0, jnp.nan]), KL)).all()


@pytest.mark.parametrize("ambiguity", [KL, jd.L2(0.1), jd.CVaR(tail=0.1)], ids=repr)
def test_the_compiled_path_neither_sorts_nor_gathers(ambiguity):
    gradient = jax.jit(jax.grad(jd.robust_mean))
    program = gradient.lower(jnp.ones(1000), ambiguity).as_text()
    assert "while" in program
    assert not any(op in program for op in ("sort", "gather", "top_k", "callback"))


def test_keepdims_and_masks_are_those_of_the_plain_mean(rng):
    losses, mask, plain = rng.normal(size=(3, 4)), np.array([1, 0, 1]), jd.CVaR(tail=1.0)
    expected = jnp.mean(losses, 0, keepdims=True, where=mask[:, None] > 0)
    masked = jax.jit(lambda where: jd.worst_case(losses, plain, axis=0, where=where, keepdims=True))
    for where in (mask, mask[:, None] * 1.0):
        found = masked(where)
        assert found.value.shape == found.status.shape == (1, 4)
        np.testing.assert_allclose(found.value, expected)
    with pytest.warns(UserWarning, match="last axis"):
        square = jd.robust_mean(losses[:, :3], plain, axis=0, where=mask)
    np.testing.assert_allclose(square, jnp.mean(losses[:, :3], 0, where=mask > 0))


def test_sets_of_plain_numbers_are_static_arguments():
    chex.clear_trace_counter()

    @functools.partial(jax.jit, static_argnums=0)
    @chex.assert_max_traces(n=3)
    def risk(ambiguity):
        return jd.robust_mean([0.0, 1.0], ambiguity)

    values = [risk(s) for s in (jd.L1(0.2), jd.L1(0.2), jd.L1(0.4), jd.LInf(0.2))]
    np.testing.assert_allclose(values, [0.6, 0.6, 0.7, 0.7])
    assert len({jd.Box(0.0, [1, 2]), jd.Box(-0.0, [1, 2]), jd.Box(0, [1, 3])}) == 2


def test_a_mask_needs_no_axis_to_reduce():
    assert jd.robust_mean(2.0, KL, where=True) == 2
    np.testing.assert_array_equal(jd.robust_mean([1, 2], KL, axis=(), where=[1, 0]), [1, np.nan])
