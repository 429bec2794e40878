"""Cuts the sparse core into the dense arrays of a tree's stages."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxdro._models.multistage import MultiStage, Stage, count_nodes
from jaxdro._smps import tableau
from jaxdro._smps.branching import Branching, branching, thinned
from jaxdro._smps.core_file import BOUND_ROWS, OBJECTIVE, RHS, Core, Entry
from jaxdro._smps.stoch_file import Factor
from jaxdro._smps.tableau import Block, Table
from jaxdro._smps.time_file import Stages


def multistage_of(core: Core, stages: Stages, factors: list[Factor]) -> MultiStage:
    """Each array has only those tree axes along which it changes."""
    shared, tables = tableau.separate(core, factors)
    tree = branching(core, stages, factors, tables)
    core, stages, moved = _with_copies(core, stages, shared, tables)
    shared = tableau.bounds_of(core) | core.entries | _renamed(shared, moved)
    tables = [_renamed(table, moved) for table in tables]

    layouts = [_blocks(stages, t) for t in range(len(stages.periods))]
    # The tree axes of each array, by its stage and name.
    leading = {
        (t, name): np.broadcast_shapes(*(own.shape for _, own in _parts(tree, tables, t, block)))
        for t, blocks in enumerate(layouts)
        for name, block in blocks.items()
    }
    numbers = sum(math.prod(axes) * layouts[t][name].size for (t, name), axes in leading.items())
    nodes = count_nodes([probs.shape[-1] for probs in tree.probs])
    tableau.require_room(numbers, f"{factors[0].start.path}: with {nodes:,} nodes")

    built = []
    for t, blocks in enumerate(layouts):
        arrays: dict[str, Any] = {}
        for name, block in blocks.items():
            flat = block.filled(shared, leading[t, name])
            for part, choice in _parts(tree, tables, t, block):
                for index, by_outcome in part.items():
                    flat[..., index] = by_outcome[choice]
            arrays[name] = flat.reshape(leading[t, name] + block.shape)
        arrays["bounds"] = tuple(arrays.pop(side) for side in BOUND_ROWS)
        fixed = tableau.stage_fields(core, stages, t)
        if np.isinf(fixed["ranges"]).all():
            del fixed["ranges"]
        built.append(Stage(probs=tree.probs[t - 1] if t else None, **arrays, **fixed))
    return MultiStage(built, **tableau.program_fields(core, stages, shared))


def _blocks(stages: Stages, t: int) -> dict[str, Block]:
    rows = stages.rows(t)
    columns = stages.columns(t)
    blocks = {"c": Block([OBJECTIVE], columns), "W": Block(rows, columns), "h": Block(rows, [RHS])}
    if t:
        blocks["T"] = Block(rows, stages.columns(t - 1))
    return blocks | {side: Block([row], columns) for side, row in BOUND_ROWS.items()}


def _parts(
    tree: Branching, tables: list[Table], t: int, block: Block
) -> Iterator[tuple[dict[int, np.ndarray], np.ndarray]]:
    """For each factor that changes the block: those entries, and its outcome at each node."""
    for index, table in enumerate(tables):
        if part := block.select(table):
            # Outcomes that are alike within the block count as the first of them.
            by_outcome = np.stack(list(part.values()), 1)
            _, firsts, kinds = np.unique(by_outcome, axis=0, return_index=True, return_inverse=True)
            yield part, thinned(firsts[kinds.ravel()][tree.choice(index, t)], t)


def _renamed(entries: dict[Entry, Any], moved: dict[Entry, Entry]) -> dict[Entry, Any]:
    return {moved.get(entry, entry): value for entry, value in entries.items()}


def _with_copies(
    core: Core, stages: Stages, shared: dict[Entry, float], tables: list[Table]
) -> tuple[Core, Stages, dict[Entry, Entry]]:
    """A program whose rows reach back one stage at most, and where the farther entries go in it.

    Each stage between such an entry's column and row gets a free copy of the column, and a row that
    ties it to the copy before. The new core's entries are only those of these rows.
    """
    used = {entry for entry, value in shared.items() if value}.union(*tables)
    far = [entry for entry in used if stages.lag(entry) > 1]
    wanted = {
        (column, t)
        for row, column in far
        for t in range(stages.of_column[column] + 1, stages.of_row[row])
    }
    names = list(core.columns)
    core = dataclasses.replace(
        core,
        columns=dict(core.columns),
        senses=list(core.senses),
        bounds=dict(core.bounds),
        entries={},
    )
    stages = Stages(stages.periods, list(stages.of_row), list(stages.of_column))
    copies: dict[tuple[int, int], int] = {}
    for column, t in sorted(wanted):
        copy = len(core.columns)
        row = len(core.senses)
        copies[column, t] = copy
        # No name in a file holds a line break.
        core.columns[f"{names[column]}\n{t}"] = copy
        core.bounds[copy] = -math.inf, math.inf
        core.senses.append("E")
        core.entries[row, copy] = 1.0
        core.entries[row, copies.get((column, t - 1), column)] = -1.0
        stages.of_column.append(t)
        stages.of_row.append(t)
    moved = {(row, column): (row, copies[column, stages.of_row[row] - 1]) for row, column in far}
    return core, stages, moved
