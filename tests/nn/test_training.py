"""Training through the modules does what they are for. All in float32."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from sklearn.datasets import load_digits

import jaxdro as jd

CLASSES = 10

pytestmark = pytest.mark.usefixtures("default_precision")


@eqx.filter_jit
def fit(model, objective, batches, carry=None):
    """One AdamW step on each batch. objective(model, batch, carry) returns (loss, carry)."""
    optimizer = optax.adamw(0.02, weight_decay=0.3)
    parameters, rest = eqx.partition(model, eqx.is_inexact_array)

    def step(state, batch):
        parameters, moments, carry = state
        whole = eqx.combine(parameters, rest)
        gradient, carry = eqx.filter_grad(objective, has_aux=True)(whole, batch, carry)
        updates, moments = optimizer.update(gradient, moments, parameters)
        return (eqx.apply_updates(parameters, updates), moments, carry), None

    start = parameters, optimizer.init(parameters), carry
    return eqx.combine(jax.lax.scan(step, start, batches)[0][0], rest)


def skewed_digits():
    """Training images in which five digits are rare, and 70 held-out ones of each."""
    (pixels, labels), rng = load_digits(return_X_y=True), np.random.default_rng(0)
    counts = rng.permutation(np.repeat([100, 10], CLASSES // 2))
    members = [rng.permutation(np.flatnonzero(labels == digit)) for digit in range(CLASSES)]
    training = np.concatenate([rows[:count] for rows, count in zip(members, counts, strict=True)])
    parts = training, np.concatenate([rows[-70:] for rows in members])
    return [(jnp.asarray(pixels[rows] / 16), jnp.asarray(labels[rows])) for rows in parts]


def test_group_dro_lowers_the_worst_digits_held_out_loss():
    (images, labels), held_out = skewed_digits()
    # A rare digit is absent from about 30% of these batches.
    rows = np.random.default_rng(0).integers(len(labels), size=(600, 64))
    batches = images[rows], labels[rows]
    start = eqx.nn.Linear(64, CLASSES, key=jax.random.key(0))
    batchwise, online = jd.nn.GroupDRO(CLASSES, jd.KL(0.1)), jd.nn.OnlineGroupDRO(CLASSES)

    def losses(model, images, labels):
        return optax.softmax_cross_entropy_with_integer_labels(jax.vmap(model)(images), labels)

    def worst_digit(reduce, state=None):
        model = fit(start, lambda m, b, s: reduce(losses(m, *b), b[1], s), batches, state)
        each, labels = np.asarray(losses(model, *held_out)), np.asarray(held_out[1])
        return max(each[labels == digit].mean() for digit in range(CLASSES))

    plain = worst_digit(lambda x, _, state: (x.mean(), state))
    within = worst_digit(lambda x, labels, state: (batchwise(x, labels), state))
    across = worst_digit(online, online.init())
    print(f"Worst digit's loss: mean {plain:.3f}, GroupDRO {within:.3f}, online {across:.3f}")
    assert max(within, across) < 0.75 * plain


def test_training_through_the_recourse_layer_lowers_the_cost_of_decisions(rng):
    # One unit is bought from three suppliers, whose prices depend on features in an unknown way.
    features = rng.normal(size=(301, 32, 4)).astype(np.float32)
    prices = 2 + np.tanh(features @ rng.normal(size=(4, 3))).astype(np.float32)
    network = eqx.nn.MLP(4, 3, 16, 1, key=jax.random.key(0))
    start = eqx.nn.Sequential([network, jd.nn.Recourse(np.ones((1, 3)), h=[1.0], eps=0.1)])

    def objective(model, batch, _):
        return jnp.mean(jnp.sum(jax.vmap(model)(batch[0]) * batch[1], 1)), None

    def exact_cost(model):
        """On fresh data, of the unsmoothed program's decision: the cheapest predicted supplier."""
        chosen = np.argmin(jax.vmap(model[0])(fresh[0]), 1)
        return fresh[1][np.arange(len(chosen)), chosen].mean()

    fresh = features[200:].reshape(-1, 4), prices[200:].reshape(-1, 3)
    model = fit(start, objective, (features[:200], prices[:200]))
    before, after, best = exact_cost(start), exact_cost(model), fresh[1].min(1).mean()
    print(f"Decision cost: before {before:.3f}, after {after:.3f}, with foresight {best:.3f}")
    assert after - best < 0.05 * (before - best)
    assert model[1].eps == 0.1


def test_the_functional_layers_train_under_flax_nnx():
    # Holding w of the first asset, the three scenarios lose 2w, 1 − w and 0. The worst is least at
    # ⅓.
    scenarios = jnp.array([[2.0, 0.0], [0.0, 1.0], [0.0, 0.0]])

    class Portfolio(nnx.Module):
        def __init__(self):
            self.scores = nnx.Param(jnp.array([0.8, 0.2]))

        def __call__(self):
            return jd.robust_mean(scenarios @ jd.project_simplex(self.scores[...]), jd.KL(2.0))

    @nnx.jit
    def step(model, optimizer):
        value, gradient = nnx.value_and_grad(Portfolio.__call__)(model)
        optimizer.update(model, gradient)
        return value

    model = Portfolio()
    descent = optax.sgd(optax.exponential_decay(0.1, 1, 0.9))
    optimizer = nnx.Optimizer(model, descent, wrt=nnx.Param)
    values = [step(model, optimizer) for _ in range(80)]
    np.testing.assert_allclose([values[0], values[-1]], [1.6, 2 / 3], rtol=1e-3)
