"""Cuts the sparse core into the dense arrays of a two-stage program, and fills in scenarios."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxdro._smps.core_file import BOUND_ROWS, OBJECTIVE, RHS, Core, Entry
from jaxdro._smps.scenarios import SAMPLING_ADVICE
from jaxdro._smps.stoch_file import Factor
from jaxdro._smps.time_file import Stages

MAX_BYTES = 2**31
_FLOAT_BYTES = 8

Table = dict[Entry, np.ndarray]
"""The entries that differ between a factor's outcomes, with their value in each."""


class Block:
    """Where one dense array lies in the tableau."""

    def __init__(self, rows: list[int], columns: list[int]) -> None:
        self.rows = {row: i for i, row in enumerate(rows)}
        self.columns = {column: j for j, column in enumerate(columns)}
        # The objective, the right-hand side and the bounds have no axis of length 1.
        vectors = [[index] for index in (OBJECTIVE, RHS, *BOUND_ROWS.values())]
        self.shape = tuple(len(axis) for axis in (rows, columns) if axis not in vectors)
        self.size = math.prod(self.shape)

    def select(self, entries: dict[Entry, Any]) -> dict[int, Any]:
        """Those of the entries that lie in the block, by flat index."""
        return {
            self.rows[row] * len(self.columns) + self.columns[column]: value
            for (row, column), value in entries.items()
            if row in self.rows and column in self.columns
        }

    def filled(self, shared: dict[Entry, float], leading: tuple[int, ...]) -> np.ndarray:
        """The flat block with the entries that all scenarios share, after these leading axes."""
        flat = np.zeros((*leading, self.size))
        values = self.select(shared)
        flat[..., list(values)] = list(values.values())
        return flat


def program_fields(core: Core, stages: Stages, entries: dict[Entry, float]) -> dict[str, Any]:
    """The arguments that `TwoStage` and `MultiStage` have in common."""
    names = list(core.columns)
    return {
        "names": tuple(names[column] for column in stages.columns(0)),
        "maximize": core.maximize,
        # As a right-hand side, the objective's constant has changed sides.
        "offset": 0.0 - entries.get((OBJECTIVE, RHS), 0.0),
    }


def stage_fields(core: Core, stages: Stages, stage: int) -> dict[str, Any]:
    """What cannot be random in one stage."""
    rows = stages.rows(stage)
    return {
        "senses": "".join(core.senses[row] for row in rows),
        "ranges": np.array([core.widths.get(row, np.inf) for row in rows]),
        "integer": [column in core.integers for column in stages.columns(stage)],
    }


def fixed_fields(core: Core, stages: Stages) -> dict[str, Any]:
    """The arguments of `TwoStage` that cannot be random, other than those of `dense_arrays`."""
    fields = program_fields(core, stages, core.entries)
    for stage, letter in enumerate("xy"):
        for name, value in stage_fields(core, stages, stage).items():
            fields[f"{letter}_{name}"] = value
    return fields


def require_room(numbers: int, context: str, advice: str = "") -> None:
    """Refuse dense arrays of so many numbers, if they are too large."""
    if (needed := _FLOAT_BYTES * numbers) > MAX_BYTES:
        raise ValueError(
            f"{context} the dense arrays would take {needed / 2**30:,.2f} GiB, and the limit is "
            f"{MAX_BYTES / 2**30:g} GiB.{advice}"
        )


def dense_arrays(
    core: Core, stages: Stages, factors: list[Factor], count: int, choices: Iterable[np.ndarray]
) -> dict[str, Any]:
    """c, A, b, q, T, W, h and the bounds, with a scenario axis on those that vary.

    `choices` is consumed only once the arrays are known to fit.
    """
    rows1 = stages.rows(0)
    rows2 = stages.rows(1)
    columns1 = stages.columns(0)
    columns2 = stages.columns(1)
    blocks = {
        "c": Block([OBJECTIVE], columns1),
        "A": Block(rows1, columns1),
        "b": Block(rows1, [RHS]),
        "q": Block([OBJECTIVE], columns2),
        "T": Block(rows2, columns1),
        "W": Block(rows2, columns2),
        "h": Block(rows2, [RHS]),
    }
    for side, row in BOUND_ROWS.items():
        blocks[f"x_{side}"] = Block([row], columns1)
        blocks[f"y_{side}"] = Block([row], columns2)
    shared, tables = separate(core, factors)
    varying = {entry: None for table in tables for entry in table}
    leading = {name: (count,) if block.select(varying) else () for name, block in blocks.items()}
    numbers = count + sum(math.prod(leading[name]) * block.size for name, block in blocks.items())
    context = f"{factors[0].start.path}: with {count:,} scenarios"
    require_room(numbers, context, f" Draw fewer {SAMPLING_ADVICE}.")

    flat = {name: block.filled(shared, leading[name]) for name, block in blocks.items()}
    for table, choice in zip(tables, choices, strict=True):
        for name, block in blocks.items():
            for index, by_outcome in block.select(table).items():
                flat[name][:, index] = by_outcome[choice]
    arrays: dict[str, Any] = {
        name: flat[name].reshape(leading[name] + block.shape) for name, block in blocks.items()
    }
    for stage in "xy":
        arrays[f"{stage}_bounds"] = tuple(arrays.pop(f"{stage}_{side}") for side in BOUND_ROWS)
    return arrays


def bounds_of(core: Core) -> dict[Entry, float]:
    """Both of every column."""
    bounds = itertools.product(BOUND_ROWS.values(), core.columns.values())
    return {entry: core.value(entry) for entry in bounds}


def separate(core: Core, factors: list[Factor]) -> tuple[dict[Entry, float], list[Table]]:
    """The entries that all scenarios share, and for each factor the others, by outcome."""
    shared = core.entries | bounds_of(core)
    tables = []
    for factor in factors:
        table = {}
        for entry in set().union(*factor.outcomes):
            default = core.value(entry)
            values = np.array([outcome.get(entry, default) for outcome in factor.outcomes])
            if np.all(values == values[0]):
                shared[entry] = values[0]
            else:
                table[entry] = values
        tables.append(table)
    return shared, tables
