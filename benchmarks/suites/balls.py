"""Wasserstein balls: regression beside CVXPY, and networks beside a gradient attack."""

from collections.abc import Callable

import cvxpy as cp
import jax
import numpy as np
from scipy.optimize import minimize

import jaxdro as jd
from benchmarks.harness import (
    Contender,
    Table,
    Target,
    WrongAnswer,
    compiled,
    duration,
    race,
    require_close,
)
from jaxdro._core.versions import enable_x64
from tests.support.attacks import attacked_losses, cross_entropy, network

_RADIUS = 0.05
_FEATURES = 50
# Of a network's loss in float32.
_ROUNDING = 1e-4
# A kink that is a toss-up is missed by all of so many runs once in four billion times.
_DISTURBED_RUNS = 32


def run(quick: bool) -> list[Table]:
    regression = Table(
        "Robust regression",
        f"{_FEATURES} features and the Euclidean norm, under `jit`. CVXPY solves the regularised "
        "problem that is equal to it, and its time is Clarabel's own.",
        ["loss", "rows", "jaxdro", "compile", "CVXPY", "speed-up", "growth for 10 times the rows"],
    )
    for name in ("logistic", "squares"):
        _regression(regression, name, 200 if quick else 10_000)
    attacks = Table(
        "Networks",
        "256 examples and a ReLU network with two hidden layers of 256, in float32, beside "
        "20 steps of projected gradient ascent.",
        ["inputs", "set", "jaxdro's loss", "the attack's", "time ÷ the attack's"],
    )
    with enable_x64(False):
        for width in (64,) if quick else (64, 784):
            for kind in ("WassersteinBall", "Ellipsoid", "Box"):
                _attack(attacks, width, kind)
    return [regression, attacks]


def _data(name: str, rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, _FEATURES))
    y = X @ np.linspace(-0.5, 0.5, _FEATURES) + rng.normal(size=rows)
    return X, np.sign(y) if name == "logistic" else y


def _by_cvxpy(name: str, X: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    w = cp.Variable(_FEATURES)
    if name == "logistic":
        risk = cp.sum(cp.logistic(-cp.multiply(y, X @ w))) / len(y)
    else:
        risk = cp.norm(X @ w - y) / len(y) ** 0.5
    problem = cp.Problem(cp.Minimize(risk + _RADIUS * cp.norm(w)))
    value = problem.solve(cp.CLARABEL)
    return value ** (1 if name == "logistic" else 2), problem.solver_stats.solve_time


def _by_scipy(name: str, X: np.ndarray, y: np.ndarray) -> float:
    """The same optimum, for more rows than CVXPY has time for."""

    def regularised(w: np.ndarray) -> float:
        penalty = _RADIUS * np.linalg.norm(w)
        if name == "logistic":
            return np.logaddexp(0, -y * (X @ w)).mean() + penalty
        return (np.sqrt(np.mean((X @ w - y) ** 2)) + penalty) ** 2

    return minimize(regularised, np.full(_FEATURES, 0.01)).fun


def _regression(table: Table, name: str, rows: int) -> None:
    def loss(w: jax.Array, row: tuple) -> jax.Array:
        x, y = row
        return jax.nn.softplus(-y * (w @ x)) if name == "logistic" else (w @ x - y) ** 2

    def solve(X: jax.Array, y: jax.Array) -> jax.Array:
        order = 1 if name == "logistic" else 2
        ball = jd.WassersteinBall((X, y), _RADIUS, order=order, moves=(True, False))
        found = jd.minimize(loss, np.zeros(_FEATURES), ball)
        return found.value + jax.numpy.where(found.success, 0, np.nan)

    def contender(data: tuple[np.ndarray, np.ndarray]) -> tuple[Contender, float]:
        least = _by_scipy(name, *data)
        return compiled(
            "jaxdro", solve, *data, check=lambda v: require_close("value", v, least, 1e-6)
        ), least

    small = _data(name, rows)
    (ours, expected), (more, _) = contender(small), contender(_data(name, 10 * rows))
    rival = Contender(
        "CVXPY",
        lambda: _by_cvxpy(name, *small),
        lambda found: require_close("value", found[0], expected, 1e-6),
        own_clock=lambda found: found[1],
    )
    seconds = race([ours, more, rival], rounds=3)
    table.add(
        name,
        f"{rows:,}",
        duration(seconds[0]),
        duration(ours.compile_seconds),
        duration(seconds[2]),
        Target(seconds[2] / seconds[0], "≥", 10),
        f"{seconds[1] / seconds[0]:.2g}×",
    )


def _attack(table: Table, width: int, kind: str) -> None:
    rng = np.random.default_rng(0)
    data = (
        network(rng, [width, 256, 256, 10]),
        rng.normal(size=(256, width)),
        rng.integers(0, 10, 256),
    )
    radius, norm = (0.1, np.inf) if kind == "Box" else (1.0, 2)

    def ours(layers: list, inputs: jax.Array, labels: jax.Array) -> jax.Array:
        if kind == "WassersteinBall":
            ball = jd.WassersteinBall((inputs, labels), radius)
            return jd.robustify(lambda layers, row: cross_entropy(layers, *row), ball)(
                tuple(layers)
            )
        noise = (
            jd.Box(-radius, np.full(width, radius))
            if kind == "Box"
            else jd.Ellipsoid(np.zeros(width), radius)
        )
        return jax.vmap(jd.nn.InputRobustLoss(cross_entropy, noise), (None, 0, 0))(
            layers, inputs, labels
        )

    def theirs(*data: jax.Array) -> jax.Array:
        losses = attacked_losses(*data, radius, norm, jointly := kind == "WassersteinBall")
        return losses.mean() if jointly else losses

    def check(losses: jax.Array) -> None:
        if not np.all(losses >= floor - _ROUNDING):
            raise WrongAnswer(f"{np.sum(losses < floor - _ROUNDING)} losses are below the attack's")
        if not np.mean(losses) >= np.mean(attacked) - _ROUNDING:
            raise WrongAnswer("the mean loss is below the attack's")

    attack = jax.jit(theirs)
    attacked = attack(*data)
    floor = np.minimum(attacked, _least_under_rounding(attack, *data))
    both = [
        compiled(name, f, *data, check=check) for name, f in (("jaxdro", ours), ("attack", theirs))
    ]
    seconds = race(both, rounds=7)
    means = (f"{np.mean(contender.run()):.4f}" for contender in both)
    table.add(str(width), kind, *means, Target(seconds[0] / seconds[1], "≤", 1.5))


def _least_under_rounding(
    attack: Callable[..., jax.Array], layers: list, inputs: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Each example's least attacked loss, over inputs that differ only by their rounding.

    An ascent that passes within rounding of a kink may go on along either side of it. So even two
    runs of one search can end apart, and another search can be held only to the lower of them.
    """
    rng = np.random.default_rng(1)
    inputs = inputs.astype(np.float32)
    floats_away = rng.integers(-2, 3, (_DISTURBED_RUNS, *inputs.shape))
    disturbed = inputs + floats_away * np.spacing(inputs)
    return np.min([attack(layers, own, labels) for own in disturbed], axis=0)
