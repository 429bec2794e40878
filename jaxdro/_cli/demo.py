"""`jaxdro demo`: one forecast trained on the mean and on robust means, compared a month later."""

import argparse
import sys

import numpy as np

from jaxdro._cli import flights, objectives, options
from jaxdro._cli.training import WORST_DAYS, log_losses, train, worst_days
from jaxdro._core.extras import require_extra

_OBJECTIVES = {
    "plain mean": objectives.plain_mean,
    "balanced groups": objectives.balanced_mean,
    "robust, by group": objectives.robust_over_groups,
    "robust, by flight": objectives.robust_over_flights,
}
_MEASURES = ("December", f"its worst {WORST_DAYS} days", "rest of autumn")


def register(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = subparsers.add_parser(
        "demo",
        help="train on the mean and on a robust mean, and compare",
        description="Train a forecast of late flights on the autumn, with the mean loss and with "
        "robust means, and compare them on December. Needs the `demo` extra.",
    )
    parser.add_argument(
        "--seeds", type=options.count, default=10, help="repeats (default: %(default)s)"
    )
    parser.add_argument(
        "--steps", type=options.count, default=200, help="training steps (default: %(default)s)"
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    try:
        require_extra("jaxdro demo", flights.PACKAGE, "demo")
    except ModuleNotFoundError as error:
        print(error, file=sys.stderr)
        return 1

    data = flights.load_flights()
    print(_introduction(data, arguments.steps), flush=True)
    results = np.array([_measure(data, seed, arguments.steps) for seed in range(arguments.seeds)])
    print(_row("log loss", *_OBJECTIVES))
    for name, (plain, *others) in zip(_MEASURES, results.T, strict=True):
        print(_row(name, _spread(plain), *(_comparison(values, plain) for values in others)))
    print(
        f"\nMean ± standard deviation over {arguments.seeds} seed(s); in brackets, the seeds on "
        "which it beat the plain mean."
    )
    return 0


def _measure(data: flights.Flights, seed: int, steps: int) -> list[tuple[float, ...]]:
    """The measures of each objective, from one sample and one initial model."""
    training, autumn, december = flights.split(data, seed)
    results: list[tuple[float, ...]] = []
    for objective in _OBJECTIVES.values():
        model = train(training, objective, seed=seed, steps=steps)
        later = np.asarray(log_losses(model, december))
        alike = np.asarray(log_losses(model, autumn))
        results.append((later.mean(), worst_days(later, december.day), alike.mean()))
    return results


def _introduction(data: flights.Flights, steps: int) -> str:
    _, autumn, december = flights.split(data, 0)
    ball = f"jd.KL({objectives.RADIUS})"
    return (
        f"Will this flight from New York be late? In the autumn of 2013, {autumn.late.mean():.0%} "
        f"were; in December, {december.late.mean():.0%}.\n"
        f"A logistic regression sees {flights.TRAINING_COUNT:,} autumn flights, and takes {steps} "
        "AdamW steps on each of\n\n"
        "  plain mean         jnp.mean(losses)\n"
        "  balanced groups    jnp.mean(jd.nn.group_means(losses, late, 2)[0])\n"
        f'  robust, by group   jd.nn.GroupDRO(2, {ball}, weights="counts")(losses, late)\n'
        f"  robust, by flight  jd.robust_mean(losses, {ball})\n"
    )


def _comparison(values: np.ndarray, plain: np.ndarray) -> str:
    return f"{_spread(values)} ({np.sum(values < plain)}/{len(plain)})"


def _spread(values: np.ndarray) -> str:
    if len(values) == 1:
        return f"{values[0]:.3f}"
    return f"{values.mean():.3f} ± {values.std(ddof=1):.3f}"


def _row(name: str, *cells: str) -> str:
    return f"{name:<17}{cells[0]:>14}" + "".join(f"{cell:>23}" for cell in cells[1:])
