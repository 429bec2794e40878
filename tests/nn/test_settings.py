import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import logsumexp

import jaxdro as jd
from jaxdro._core.versions import enable_x64
from tests.support.checks import count_compilations

LOSSES = np.array([1.0, 2.0, 3.0, 10.0])
COST = np.abs(np.arange(4.0)[:, None] - np.arange(4.0))
RAMP = optax.linear_schedule(0.25, 0.75, 2)


class Pearson(jd.PhiDivergence):
    @staticmethod
    def phi(s):
        return (s - 1) ** 2


@pytest.mark.parametrize(
    "ambiguity",
    [
        jd.KL(0.1),
        jd.Burg(np.inf),
        jd.L2(1e-14),
        jd.CVaR(tail=0.3, mean_weight=1 / 3),
        jd.Wasserstein(0.1, np.where(COST > 2, np.inf, COST / 7)),
        jd.Spectral([0.1, 0.2, 0.3, 0.4]),
        jd.PearsonPenalty(np.pi),
        Pearson(0.2),
    ],
    ids=lambda ambiguity: type(ambiguity).__name__,
)
def test_a_fixed_set_keeps_every_digit_and_offers_nothing_to_train(ambiguity):
    with enable_x64(False):
        loss = jd.nn.RobustLoss(ambiguity)
    assert not jax.tree.leaves(eqx.filter(loss, eqx.is_array))
    assert type(loss.ambiguity) is type(ambiguity)
    jax.tree.map(np.testing.assert_array_equal, loss.ambiguity, ambiguity)


def test_values_match_closed_forms(dtype, close):
    losses = LOSSES.astype(dtype)
    close(jd.nn.RobustLoss(jd.CVaR(tail=0.3))(losses), (10 * 0.25 + 3 * 0.05) / 0.3)
    close(jd.nn.RobustLoss(jd.KLPenalty(2.0))(losses), 2 * logsumexp(LOSSES / 2, b=0.25))


def test_weights_masks_and_axes_are_passed_on_and_the_dtype_is_kept():
    losses = np.array([[0, 1, np.nan], [4, 2, np.nan]], np.float32)
    loss = jd.nn.RobustLoss(jd.CVaR(tail=0.5))
    value = loss(losses, weights=[0.9, 0.1, 1.0], where=~np.isnan(losses), axis=1)
    assert value.dtype == np.float32
    np.testing.assert_allclose(value, [0.2, 4], rtol=1e-6)


@pytest.mark.parametrize("select", [eqx.is_array, eqx.is_inexact_array])
def test_weight_decay_moves_only_what_is_learned(select, default_precision):
    model = (
        jnp.ones(4),
        jd.nn.RobustLoss(jd.CVaR(tail=0.3, mean_weight=0.2), learn="tail"),
        jd.nn.RobustLoss(jd.Wasserstein(1.0, COST), radius=RAMP),
    )
    optimizer = optax.adamw(0.1, weight_decay=1.0)
    state = optimizer.init(eqx.filter(model, select))

    @eqx.filter_jit
    def train(model, state):
        gradient = eqx.filter_grad(lambda m: m[1](m[0] * LOSSES.astype(np.float32)))(model)
        updates, state = optimizer.update(gradient, state, eqx.filter(model, select))
        return eqx.apply_updates(model, updates), state

    model, state = train(jd.nn.at_step(model, 0), state)
    with count_compilations() as events:
        model, state = train(jd.nn.at_step(model, 1), state)
    assert not events
    assert 0.33 < model[1].ambiguity.tail < 1
    assert (model[1].ambiguity.mean_weight, model[2].ambiguity.radius) == (0.2, 0.5)
    np.testing.assert_array_equal(model[2].ambiguity.cost, COST)


@pytest.mark.parametrize("shift", [-np.inf, -1e4, 0.0, 1e4, np.inf])
def test_no_update_takes_a_learned_number_out_of_range(shift, dtype):
    model = (
        jd.nn.RobustLoss(jd.CVaR(tail=0.3), learn="tail"),
        jd.nn.RobustLoss(jd.KLPenalty(0.1), learn=["strength"]),
    )
    updates = jax.tree.map(lambda x: x + shift, eqx.filter(model, eqx.is_inexact_array))
    tail, penalty = eqx.apply_updates(model, updates)
    assert 0 < tail.ambiguity.tail <= 1
    assert 0 < penalty.ambiguity.strength < np.inf
    for loss in (tail, penalty):
        assert 4 - 1e-4 < loss(LOSSES.astype(dtype)) < 10 + 1e-4


def test_the_gradient_of_a_learned_radius_is_in_its_logarithm(dtype, close):
    # While no weight is 0, the value is mean + √(radius·variance).
    loss = jd.nn.RobustLoss(jd.PearsonChi2(0.1), learn="radius")
    gradient = eqx.filter_jit(eqx.filter_grad(lambda f: f(LOSSES.astype(dtype))))
    (slope,) = jax.tree.leaves(gradient(loss))
    close(slope, np.sqrt(0.1 * LOSSES.var()) / 2)


def test_a_schedule_follows_a_python_step_without_recompiling():
    call = eqx.filter_jit(lambda loss: loss(LOSSES))
    loss = jd.nn.RobustLoss(jd.CVaR(tail=1.0), tail=RAMP)
    values = [call(jd.nn.at_step(loss, 0))]
    with count_compilations() as events:
        values += [call(jd.nn.at_step(loss, step)) for step in (1, 2, 99)]
    assert not events
    np.testing.assert_allclose(values, [10, 6.5, 5, 5], rtol=1e-6)


def test_the_step_may_be_traced_and_a_python_one_under_jit_is_warned_of():
    loss = jd.nn.RobustLoss(jd.KL(1.0), radius=RAMP)
    radius = eqx.filter_jit(lambda loss, step: jd.nn.at_step(loss, step).ambiguity.radius)
    assert radius(loss, jnp.asarray(1)) == 0.5
    with pytest.warns(UserWarning, match="compiles again"):
        assert radius(loss, 2) == 0.75


def test_a_schedule_that_leaves_the_range_is_refused_or_gives_nan():
    loss = jd.nn.RobustLoss(jd.CVaR(tail=1.0), tail=optax.linear_schedule(1.0, 0.0, 5))
    with pytest.raises(ValueError, match=r"`tail` must be in \(0, 1\]"):
        jd.nn.at_step(loss, 5)(LOSSES)
    assert np.isnan(eqx.filter_jit(lambda f: f(LOSSES))(jd.nn.at_step(loss, 5)))


def test_a_fixed_number_may_be_traced_but_not_differentiated():
    def value(loss):
        return loss(LOSSES)

    ensemble = jax.vmap(lambda tail: jd.nn.RobustLoss(jd.CVaR(tail=tail)))(np.array([0.25, 0.5]))
    np.testing.assert_allclose(jax.jit(jax.vmap(value))(ensemble), [10, 6.5])
    with pytest.raises(TypeError, match="`radius` is fixed"):
        jax.grad(value)(jd.nn.RobustLoss(jd.KL(0.1)))


@pytest.mark.parametrize(
    ("ambiguity", "options", "error", "message"),
    [
        (0.1, {}, TypeError, "`ambiguity` must be a reweighting set"),
        (jd.KL(0.1), {"learn": "tail"}, ValueError, "`learn` names 'tail'.*radius"),
        (jd.KL(0.1), {"learn": True}, TypeError, "`learn` must be a name"),
        (jd.KL(0.0), {"learn": "radius"}, ValueError, "`radius` must be .* to be learned"),
        (jd.CVaR(tail=1.0), {"learn": "tail"}, ValueError, r"`tail` must be in \(0, 1\) to be"),
        (jd.Wasserstein(0.1, COST), {"learn": "cost"}, ValueError, "`learn` names 'cost'"),
        (jd.KL(0.1), {"tail": RAMP}, TypeError, "Unexpected argument `tail`"),
        (jd.KL(0.1), {"radius": 0.2}, TypeError, "`radius` must be a schedule"),
        (jd.KL(0.1), {"radius": RAMP, "learn": "radius"}, ValueError, "`radius` has a schedule"),
        (jd.KL(0.1), {"radius": lambda step: -1.0}, ValueError, "`radius` must be at least 0"),
        (jd.KL([0.1, 0.2]), {"radius": RAMP}, ValueError, "`radius` returns shape"),
    ],
)
def test_bad_settings_are_named(ambiguity, options, error, message):
    with pytest.raises(error, match=message):
        jd.nn.RobustLoss(ambiguity, **options)


@pytest.mark.parametrize(("step", "error"), [(0.5, TypeError), ([1], TypeError), (-1, ValueError)])
def test_a_bad_step_is_named(step, error):
    with pytest.raises(error, match="`step`"):
        jd.nn.at_step(jd.nn.RobustLoss(jd.KL(0.1)), step)


def test_a_balls_schedule_leaves_the_radius_of_its_support():
    ball = jd.WassersteinBall(np.zeros((1, 2)), 1.0, support=jd.Ellipsoid([0.0, 0.0], 5.0))
    now = jd.nn.InputRobustLoss(lambda _, x: x @ x, ball, radius=RAMP).uncertainty
    assert (now.radius, now.support.radius) == (0.25, 5)
