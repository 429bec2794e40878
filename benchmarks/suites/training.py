"""What a robust mean adds to a whole training step."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import special

import jaxdro as jd
from benchmarks import workloads
from benchmarks.harness import Contender, Table, Target, compiled, duration, race, require_close
from benchmarks.references.reweighting import REFERENCES
from jaxdro._core.versions import enable_x64

CLASSES = 10
RADIUS = 0.1
SETS = {"KL": jd.KL(RADIUS), "PearsonChi2": jd.PearsonChi2(RADIUS), "CVaR": jd.CVaR(tail=RADIUS)}
OPTIMIZER = optax.adam(1e-3)


def run(quick: bool) -> list[Table]:
    return [_single_steps(quick), _whole_data_set(quick)]


def _single_steps(quick: bool) -> Table:
    batch, width = (64, 16) if quick else (1024, 256)
    table = Table(
        "A training step against the plain mean",
        f"Loss, gradient and Adam update of a two-layer MLP ({width} → {width} → {CLASSES}) with "
        f"cross-entropy, at batch {batch:,}. The robust mean is a `jd.nn.RobustLoss`.",
        ["set", "precision", "robust", "plain", "ratio"],
    )
    for dtype in (np.float32, np.float64):
        with enable_x64(dtype is np.float64):
            plain, *robust = (_step(name, batch, width, dtype) for name in (None, *SETS))
            plain_seconds, *times = race([plain, *robust], rounds=3 if quick else 51)
        for ours, seconds in zip(robust, times, strict=True):
            ratio = Target(seconds / plain_seconds, "≤", 1.1)
            table.add(ours.name, dtype.__name__, duration(seconds), duration(plain_seconds), ratio)
    return table


def _whole_data_set(quick: bool) -> Table:
    count, width = (2**12, 16) if quick else (10**6, 256)
    table = Table(
        f"`DatasetRobustLoss` on {count:,} examples",
        "The same network in float32. Each time is the mean over a scan that is long enough to "
        "hold the table's worst case, and starts from a full table.",
        ["set", "batch", "robust", "plain", "ratio"],
    )
    with enable_x64(False):
        for batch in (32,) if quick else (32, 256):
            steps = min(count, 2**14) // batch
            plain, *robust = (_scan(name, count, batch, steps, width) for name in (None, *SETS))
            plain_seconds, *times = race([plain, *robust], rounds=3 if quick else 15)
            for ours, seconds in zip(robust, times, strict=True):
                cells = (duration(total / steps) for total in (seconds, plain_seconds))
                table.add(ours.name, str(batch), *cells, Target(seconds / plain_seconds, "≤", 1.2))
    return table


def _scan(name: str | None, count: int, batch: int, steps: int, width: int) -> Contender:
    """The examples repeat a few thousand rows, whose worst case is then that of them all."""
    inputs = workloads.normal_data(4096, width).astype(np.float32)
    model = eqx.nn.MLP(width, CLASSES, width, depth=1, key=jax.random.key(0))
    start, rest = eqx.partition(model, eqx.is_array)
    robust = jd.nn.DatasetRobustLoss(SETS[name or "KL"], count)
    # So small a rate leaves the losses as they are, and the answer can be checked.
    optimizer, order = optax.adam(1e-9), np.random.default_rng(0).permutation(count)

    def losses_of(parameters, inputs, indices):
        rows = indices % len(inputs)
        logits = jax.vmap(eqx.combine(parameters, rest))(inputs[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, rows % CLASSES)

    def train(carry, inputs, batches):
        def objective(parameters, table, indices):
            losses = losses_of(parameters, inputs, indices)
            return robust(losses, indices, table) if name else (jnp.mean(losses), table)

        def step(carry, indices):
            parameters, state, table = carry
            both = jax.value_and_grad(objective, has_aux=True)
            (value, table), gradient = both(parameters, table, indices)
            updates, state = optimizer.update(gradient, state)
            return (eqx.apply_updates(parameters, updates), state, table), value

        return jax.lax.scan(step, carry, batches)

    losses = np.asarray(losses_of(start, inputs, np.arange(len(inputs))), float)
    expected = losses.mean()
    if name:
        expected = REFERENCES[name].value(losses, np.full(len(losses), 1 / len(losses)), RADIUS)

    def check(answer) -> None:
        require_close("the mean of the losses", answer[1].mean(), expected, 0.1 * expected)

    _, full = robust(losses[order % len(losses)], order, robust.init())
    carry, batches = (start, optimizer.init(start), full), order[: steps * batch].reshape(steps, -1)
    label = workloads.set_label(name, RADIUS) if name else "plain mean"
    return compiled(label, train, carry, inputs, batches, check=check)


def _step(name: str | None, batch: int, width: int, dtype: type) -> Contender:
    """One step from a fixed start. A name of None means the plain mean."""
    inputs, labels = workloads.normal_data(batch, width).astype(dtype), np.arange(batch) % CLASSES
    model = eqx.nn.MLP(width, CLASSES, width, depth=1, dtype=dtype, key=jax.random.key(0))
    start, rest = eqx.partition(model, eqx.is_array)
    reduce = jnp.mean if name is None else jd.nn.RobustLoss(SETS[name])

    def step(parameters, state, inputs, labels):
        def objective(parameters):
            logits = jax.vmap(eqx.combine(parameters, rest))(inputs)
            return reduce(optax.softmax_cross_entropy_with_integer_labels(logits, labels))

        value, gradient = jax.value_and_grad(objective)(parameters)
        updates, state = OPTIMIZER.update(gradient, state)
        return value, eqx.apply_updates(parameters, updates), state

    def reference(parameters) -> float:
        first, last = jax.tree.map(lambda x: np.asarray(x, float), parameters.layers)
        logits = np.maximum(inputs @ first.weight.T + first.bias, 0) @ last.weight.T + last.bias
        losses = -special.log_softmax(logits, axis=1)[np.arange(batch), labels]
        if name is None:
            return losses.mean()
        return REFERENCES[name].value(losses, np.full(batch, 1 / batch), RADIUS)

    def check(answer) -> None:
        before = reference(start)
        require_close("the loss", answer[0], before, 1e-4 if dtype is np.float32 else 1e-9)
        require_close("the loss's rise", max(reference(answer[1]) - before, 0), 0, 0)

    label = "plain mean" if name is None else workloads.set_label(name, RADIUS)
    return compiled(label, step, start, OPTIMIZER.init(start), inputs, labels, check=check)
