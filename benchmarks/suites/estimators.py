"""Wasserstein logistic regression by `jaxdro.sklearn`, beside CVXPY, and `dro` if it is there."""

import importlib.util
import subprocess
import sys

from benchmarks.harness import Table, Target, duration, require_close
from benchmarks.references import cross_validation

_PATIENCE_SECONDS = 60


def run(quick: bool) -> list[Table]:
    table = Table(
        "Estimators",
        "A fresh process each. The grid's time includes importing the library. The objectives "
        f"agree to 1e-3, and a peer is stopped after {_PATIENCE_SECONDS} s.",
        ["task", "jaxdro", "peer", "its time", "speed-up"],
    )
    if not quick:
        _compare(table, "5 radii by 5 folds", [], speed_up=1)
    for rows in (200,) if quick else (10_000, 100_000):
        _compare(table, f"{rows:,} rows of 30 features", [str(rows)], speed_up=20)
    return [table]


def _fit(library: str, arguments: list[str]) -> tuple[float, float]:
    """The objective, and the seconds."""
    command = [sys.executable, "-m", cross_validation.__name__, library, *arguments]
    finished = subprocess.run(command, capture_output=True, check=True, timeout=_PATIENCE_SECONDS)
    value, seconds = map(float, finished.stdout.split())
    return value, seconds


def _compare(table: Table, task: str, arguments: list[str], *, speed_up: float) -> None:
    value, ours = _fit("jaxdro", arguments)
    for peer in filter(importlib.util.find_spec, ("cvxpy", "dro")):
        try:
            theirs, seconds = _fit(peer, arguments)
        except subprocess.TimeoutExpired:
            table.add(task, duration(ours), peer, f"over {_PATIENCE_SECONDS} s", "–")
            continue
        require_close(f"the objective of {peer}", theirs / value, 1.0, 1e-3)
        table.add(
            task, duration(ours), peer, duration(seconds), Target(seconds / ours, "≥", speed_up)
        )
