"""`jaxdro solve`: a stochastic program from its SMPS files."""

import argparse
import contextlib
import functools
import json
import math
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import jaxdro as jd
from jaxdro._cli import options
from jaxdro._cli.cache import cache_folder, storing_executables
from jaxdro._cli.time_limit import interrupted_after
from jaxdro._core.keys import Key
from jaxdro._core.versions import enable_x64
from jaxdro._layers.modelling.solve import TooLargeError
from jaxdro._models.two_stage import has_integers
from jaxdro._smps.time_file import ManyPeriodsError
from jaxdro._solvers.tree import extensive, multistage
from jaxdro._solvers.two_stage.solve import chosen_engine, extensive_size, obstacle

_Problem = jd.TwoStage | jd.MultiStage
_Result = jd.TwoStageSolution | jd.MultiStageSolution | jd.SamplingBounds

# Python exits with 1 on a crash, and argparse with 2 on a usage error.
_UNREADABLE = 3
_EXIT_CODES = {jd.Status.SUCCESS: 0, jd.Status.INFEASIBLE: 4, jd.Status.UNBOUNDED: 5}
_NOT_CONVERGED = 6
# From a cold start, the JAX engine makes up for its compiling at about so many variables and rows
# in the extensive form. docs/benchmarks.md has the measurements.
_JAX_OVERTAKES = 400_000


def register(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = subparsers.add_parser(
        "solve",
        help="solve a stochastic program from SMPS files",
        description="Solve a stochastic linear or integer program of two or more stages in "
        "float64, and print the first-stage decision, the value and the duality gap.",
        epilog="Exit codes: 0 solved, 2 usage, 3 unreadable input, 4 infeasible, 5 unbounded, "
        "6 not converged or stopped early.",
    )
    parser.add_argument("file", metavar="FILE", help="the core, time or stoch file")
    parser.add_argument("--time", metavar="FILE", help="the time file, if its name differs")
    # These abbreviate --time, although --time-limit begins the same way.
    parser.add_argument("--t", "--ti", "--tim", dest="time", help=argparse.SUPPRESS)
    parser.add_argument("--stoch", metavar="FILE", help="the stoch file, if its name differs")
    parser.add_argument("--risk", type=options.risk, help=f"{options.RISK_FORMS} (default: mean)")
    # --r abbreviates --risk, although --replications begins the same way.
    parser.add_argument("--r", dest="risk", type=options.risk, help=argparse.SUPPRESS)
    parser.add_argument(
        "--samples", type=options.count, metavar="N", help="draw N scenarios (default: list all)"
    )
    parser.add_argument(
        "--seed", type=options.seed, default=0, help="seed of the sample (default: %(default)s)"
    )
    parser.add_argument("--latin-hypercube", action="store_true", help="stratify the sample")
    parser.add_argument(
        "--confidence",
        type=options.confidence,
        nargs="?",
        const=0.95,
        metavar="LEVEL",
        help="bound the true problem's optimum from further samples (default level: %(const)s)",
    )
    parser.add_argument(
        "--replications",
        type=options.count,
        metavar="R",
        help="how many further samples (default: 10)",
    )
    parser.add_argument(
        "--integer", action="store_true", help="keep the integer variables (default: refuse them)"
    )
    parser.add_argument(
        "--engine",
        choices=("auto", "jax", "sparse"),
        default="auto",
        help="decompose by scenario in JAX, or hand the extensive form to Clarabel or HiGHS "
        "(default: whichever should be faster)",
    )
    parser.add_argument(
        "--time-limit",
        type=options.seconds,
        metavar="SECONDS",
        help="stop solving after so long, and print the best point so far, as Ctrl-C does",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "--no-cache", action="store_true", help="neither read nor store the compiled JAX engine"
    )
    parser.set_defaults(run=run, refuse=parser.error)


def _require_compatible(arguments: argparse.Namespace) -> None:
    if arguments.samples is None and (arguments.confidence or arguments.latin_hypercube):
        arguments.refuse("--confidence and --latin-hypercube need --samples")
    if arguments.confidence and arguments.risk is not None:
        arguments.refuse("--confidence bounds the mean, and does not go with another --risk")
    if arguments.replications and not (arguments.confidence and arguments.replications > 1):
        arguments.refuse("--replications needs --confidence, and must be at least 2")


def run(arguments: argparse.Namespace) -> int:
    _require_compatible(arguments)

    def draw(key: Key, count: int | None) -> _Problem:
        names = "time", "stoch", "latin_hypercube", "integer"
        given = {name: getattr(arguments, name) for name in names}
        try:
            return jd.read_smps(arguments.file, samples=count, key=key, **given)
        except ManyPeriodsError:
            if count is not None:
                arguments.refuse("--samples needs a file of two periods: a tree is listed in full")
            return jd.read_smps(arguments.file, multistage=True, **given)

    with enable_x64(True), warnings.catch_warnings():
        complain = functools.cache(_complain)  # Each draw repeats the files' warnings.
        warnings.showwarning = lambda message, *_, **__: complain("warning", str(message))
        # The report and the exit code say the same.
        warnings.simplefilter("ignore", jd.ConvergenceWarning)
        try:
            problem = draw(arguments.seed, arguments.samples)
        except (OSError, ValueError) as error:
            _complain("error", error)
            return _UNREADABLE
        try:
            engine = _engine(problem, arguments)
            result, stop = _until_stopped(problem, draw, engine, arguments)
        except TooLargeError as error:
            _complain("error", _in_flags(error))
            return _UNREADABLE

    report = _report(problem, result, arguments)
    if stop is not None and report["status"] in ("MAX_STEPS", "STALLED"):
        has_point = all(map(math.isfinite, report["x"].values()))
        ending = "This is the best point so far." if has_point else "No point had been found."
        report["message"] = f"{stop} {ending}"
    print(json.dumps(_finite_or_null(report), indent=2) if arguments.json else _as_text(report))
    status = jd.Status[report["status"]]
    if status != jd.Status.SUCCESS:
        _complain(status.name, report["message"])
    return _EXIT_CODES.get(status, _NOT_CONVERGED)


def _engine(problem: _Problem, arguments: argparse.Namespace) -> str:
    """The one that was asked for, or else the faster of those that can take the problem."""
    try:
        if isinstance(problem, jd.MultiStage):
            return _tree_engine(problem, arguments.risk, arguments.engine)
        return _two_stage_engine(problem, arguments.risk, arguments.engine)
    except TooLargeError:
        raise
    except ValueError as error:
        return arguments.refuse(_in_flags(error))


def _is_small(lines: int, nonzeros: int) -> bool:
    return lines < _JAX_OVERTAKES and nonzeros <= extensive.MOST_NONZEROS


def _two_stage_engine(problem: jd.TwoStage, risk: jd.Ambiguity | None, engine: str) -> str:
    if engine == "auto" and not has_integers(problem):
        is_small = _is_small(*extensive_size(problem))
        engine = "sparse" if is_small and not obstacle(problem, risk) else "jax"
    return chosen_engine(problem, risk, engine)


def _tree_engine(problem: jd.MultiStage, risk: jd.Ambiguity | None, engine: str) -> str:
    risks = multistage.checked_risks(risk, problem.branches)
    is_small = _is_small(*multistage.extensive_size(problem))
    if engine == "auto" and is_small and not extensive.obstacle(risks, is_quadratic=False):
        engine = "sparse"
    return multistage.chosen_engine(problem, risks, engine)


def _in_flags(error: ValueError) -> str:
    """The library's message, with the command's words for its keywords."""
    text = re.sub(r'`engine="(\w+)"`', r"--engine \1", str(error))
    text = text.replace("`risk` must be None", "--risk must be mean")
    return re.sub(r"jd\.(\w+)", lambda found: found[1].lower(), text)


def _until_stopped(
    problem: _Problem,
    draw: Callable[..., Any],
    engine: str,
    arguments: argparse.Namespace,
) -> tuple[_Result | None, str | None]:
    """The result, if there is one by the end, and what cut the solve short, if anything."""
    result: _Result | None = None
    expired = threading.Event()
    given: dict[str, Any] = {"progress": sys.stderr.isatty(), "engine": engine}
    try:
        with _cache(arguments, engine), interrupted_after(arguments.time_limit, expired):
            if arguments.confidence:
                result = _bound(draw, arguments, given)
            elif isinstance(problem, jd.MultiStage):
                result = jd.solve_multistage(problem, risk=arguments.risk, **given)
            else:
                result = jd.solve_two_stage(problem, risk=arguments.risk, **given)
    except KeyboardInterrupt as interruption:
        stop = "The time limit was reached." if expired.is_set() else "The solve was interrupted."
        return getattr(interruption, "solution", result), stop
    return result, None


@contextlib.contextmanager
def _cache(arguments: argparse.Namespace, engine: str) -> Iterator[None]:
    is_wanted = engine == "jax" and not arguments.no_cache
    keeping = cache_folder() if is_wanted else contextlib.nullcontext()
    with keeping as folder, storing_executables(folder):
        yield


def _bound(
    draw: Callable[..., Any], arguments: argparse.Namespace, given: dict[str, Any]
) -> jd.SamplingBounds:
    if arguments.replications:
        given = given | {"replications": arguments.replications}
    return jd.sampling_bounds(
        draw,
        samples=arguments.samples,
        key=arguments.seed,
        confidence=arguments.confidence,
        **given,
    )


def _report(
    problem: _Problem, result: _Result | None, arguments: argparse.Namespace
) -> dict[str, Any]:
    names = problem.names or ()
    status = jd.Status.MAX_STEPS if result is None else jd.Status(int(result.status))
    report: dict[str, Any] = {
        "status": status.name,
        "message": "" if result is None else result.message,
        "value": float(getattr(result, "value", math.nan)),
        "gap": float(getattr(result, "gap", math.inf)),
    }
    if arguments.confidence:
        report["lower"] = float(getattr(result, "lower", -math.inf))
        report["upper"] = float(getattr(result, "upper", math.inf))
        report["confidence"] = arguments.confidence
        report["replications"] = len(getattr(result, "optima", ()))
    x = np.full(len(names), math.nan) if result is None else np.asarray(result.x)
    report["steps"] = int(getattr(result, "steps", 0))
    if isinstance(problem, jd.MultiStage):
        report["stages"] = len(problem.stages)
        report["scenarios"] = _count_paths(problem)
    else:
        report["scenarios"] = problem.scenario_count
    report["x"] = dict(zip(names, x.tolist(), strict=True))
    return report


def _count_paths(problem: jd.MultiStage) -> int:
    """Those that can occur, so without the padding."""
    can_occur = np.array(True)
    for stage in problem.stages[1:]:
        can_occur = can_occur[..., None] & (np.asarray(stage.probs) > 0)
    return int(np.broadcast_to(can_occur, problem.branches).sum())


def _as_text(report: dict[str, Any]) -> str:
    formats = {"value": ".10g", "lower": ".10g", "upper": ".10g", "gap": ".2g", "scenarios": ","}
    shown = [name for name in report if name not in ("message", "x")]
    width = max(map(len, shown)) + 1
    lines = [f"{name:<{width}} {report[name]:{formats.get(name, '')}}" for name in shown]
    if all(map(math.isfinite, report["x"].values())):
        width = max(map(len, report["x"]))
        lines += ["", "first-stage decision"]
        lines += [f"  {name:<{width}}  {value:.8g}" for name, value in report["x"].items()]
    # A name that the terminal cannot show must not cost the user the result.
    encoding = sys.stdout.encoding or "utf-8"
    return "\n".join(lines).encode(encoding, "backslashreplace").decode(encoding)


def _finite_or_null(value: object) -> object:
    """JSON has no infinity and no NaN."""
    if isinstance(value, dict):
        return {name: _finite_or_null(item) for name, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _complain(kind: str, message: object) -> None:
    print(f"jaxdro solve: {kind}: {message}", file=sys.stderr)
