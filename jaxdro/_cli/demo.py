"""`jaxdro demo`: one network trained on the mean and on a robust mean, compared held out."""

import argparse
import sys

import jax
import numpy as np

from jaxdro._cli import digits, objectives, options
from jaxdro._cli.training import TAIL, score, train
from jaxdro._core.extras import require_extra

_OBJECTIVES = {
    "plain mean": objectives.plain_mean,
    "robust, by image": objectives.robust_over_images,
    "robust, by digit": objectives.robust_over_digits,
}
_MEASURES = (
    "mean loss",
    f"worst {TAIL:.0%} loss",
    "worst digit's loss",
    "error rate",
    "ms per step",
)


def register(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = subparsers.add_parser(
        "demo",
        help="train on the mean and on a robust mean, and compare",
        description="Train a digit classifier on the mean loss and on a robust mean, and compare "
        "them on held-out images. Needs the `demo` extra.",
    )
    parser.add_argument(
        "--seeds", type=options.count, default=5, help="repeats (default: %(default)s)"
    )
    parser.add_argument(
        "--steps", type=options.count, default=300, help="training steps (default: %(default)s)"
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    try:
        require_extra("jaxdro demo", "sklearn", "demo")
    except ModuleNotFoundError as error:
        print(error, file=sys.stderr)
        return 1

    print(_introduction(arguments.steps), flush=True)
    data = digits.load_digits()
    results = np.array([_measure(data, seed, arguments.steps) for seed in range(arguments.seeds)])
    print(_row("held out", *_OBJECTIVES))
    for name, (plain, *robust) in zip(_MEASURES, results.T, strict=True):
        print(_row(name, _spread(plain), *(_comparison(values, plain) for values in robust)))
    print(
        f"\nMean ± standard deviation over {arguments.seeds} seed(s); in brackets, the seeds on "
        "which it beat the plain mean.\n"
        f"float32 on {jax.devices()[0].device_kind}. Times leave out compilation."
    )
    return 0


def _measure(data: digits.Digits, seed: int, steps: int) -> list[tuple[float, ...]]:
    """The measures of each objective, from one split and one initial network."""
    training, held_out = digits.skewed_split(data, seed)
    results: list[tuple[float, ...]] = []
    for objective in _OBJECTIVES.values():
        model, seconds = train(training, objective, seed=seed, steps=steps)
        results.append((*score(jax.vmap(model)(held_out.images), held_out), 1e3 * seconds))
    return results


def _introduction(steps: int) -> str:
    ball = f"jd.KL({objectives.RADIUS})"
    return (
        f"Handwritten digits. Training sees {digits.COMMON_COUNT} images each of five digits and "
        f"{digits.RARE_COUNT} each of the rest;\n"
        f"the held-out set has {digits.HELD_OUT_COUNT} of every digit. "
        f"An MLP takes {steps} full-batch AdamW steps on each of\n\n"
        "  plain mean        jnp.mean(losses)\n"
        f"  robust, by image  jd.robust_mean(losses, {ball})\n"
        f"  robust, by digit  jd.robust_mean(digit_losses, {ball}, weights=counts)\n\n"
        "The radius is the divergence of a balanced mix from the training mix.\n"
    )


def _comparison(values: np.ndarray, plain: np.ndarray) -> str:
    return f"{_spread(values)} ({np.sum(values < plain)}/{len(plain)})"


def _spread(values: np.ndarray) -> str:
    if len(values) == 1:
        return f"{values[0]:.3f}"
    return f"{values.mean():.3f} ± {values.std(ddof=1):.3f}"


def _row(name: str, *cells: str) -> str:
    return f"{name:<18}" + "".join(f"{cell:>22}" for cell in cells)
