"""The time file: which rows and columns of the core belong to the second stage."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from jaxdro._smps.core_file import OBJECTIVE, Core
from jaxdro._smps.lines import Line
from jaxdro._smps.sections import FileKind, Section, parse


class Stages(NamedTuple):
    first_period: str
    second_rows: set[int]
    second_columns: set[int]


def read_stages(path: Path, core: Core, notices: list[str]) -> Stages:
    kind = FileKind("TIME", ("PERIODS", "ROWS", "COLUMNS"), needs_end=False, spaced=core.spaced)
    stages = parse(path, kind, lambda sections: _stages(core, *sections), notices)
    _require_staircase(core, stages)
    return stages


def _stages(core: Core, periods: Section, *listings: Section) -> Stages:
    if [s.header.keyword for s in (periods, *listings)].count("PERIODS") != 1:
        raise periods.header.error("expected exactly one PERIODS section.")
    if periods.header.keyword != "PERIODS":
        raise periods.header.error("expected the PERIODS section first.")
    for line in periods.lines:
        if listings:
            line.expect("a period's name alone, as ROWS or COLUMNS follow", 1)
        else:
            line.expect("a period's first column, first row and name", 2, 3)
            line.look_up("column", line.fields[0], core.columns)
    if (count := len(periods.lines)) > 2:
        raise periods.lines[2].error(
            f"multi-stage programs are not supported: there are {count} periods, expected 2."
        )
    if count < 2:
        raise periods.header.error(f"expected 2 periods, got {count}.")

    stages = _explicit(core, periods, listings) if listings else _implicit(core, *periods.lines)
    if not stages.second_rows or not 0 < len(stages.second_columns) < len(core.columns):
        raise periods.lines[1].error("each stage needs a column, and the second stage a row.")
    return stages


def _implicit(core: Core, first: Line, second: Line) -> Stages:
    """Each period is given by its first column and row, in the core's order."""
    if core.columns[first.fields[0]] != 0:
        raise first.error(f"the first period must begin at the column {next(iter(core.columns))}.")
    if first.look_up("row", first.fields[1], core.rows) not in (None, OBJECTIVE, 0):
        raise first.error("the first period must begin at the objective or the first constraint.")

    column = core.columns[second.fields[0]]
    position = second.look_up("row", second.fields[1], {n: i for i, n in enumerate(core.rows)})
    rows = {row for row in list(core.rows.values())[position:] if row is not None} - {OBJECTIVE}
    period = "".join(first.fields[2:]).upper()
    return Stages(period, rows, set(range(column, len(core.columns))))


def _explicit(core: Core, periods: Section, listings: tuple[Section, ...]) -> Stages:
    """Each row and column is listed with its period."""
    is_second = {line.keyword: bool(i) for i, line in enumerate(periods.lines)}

    def second_stage(kind: str, table: Mapping[str, int | None]) -> set[int]:
        listed: dict[int | None, bool] = {}
        sections = (s for s in listings if s.header.keyword == f"{kind.upper()}S")
        for line in (line for section in sections for line in section.lines):
            line.expect(f"a {kind} and its period", 2)
            second = line.look_up("period", line.fields[1].upper(), is_second)
            index = line.look_up(kind, line.fields[0], table)
            if index not in (None, OBJECTIVE) and listed.setdefault(index, second) != second:
                raise line.error(f"the {kind} {line.fields[0]} is in both periods.")
        for name, index in table.items():
            if index not in (None, OBJECTIVE) and index not in listed:
                raise periods.header.error(f"the {kind} {name} is given no period.")
        return {index for index, second in listed.items() if second and index is not None}

    rows, columns = second_stage("row", core.rows), second_stage("column", core.columns)
    return Stages(periods.lines[0].keyword, rows, columns)


def _require_staircase(core: Core, stages: Stages) -> None:
    for (row, column), value in core.entries.items():
        in_first_rows = row != OBJECTIVE and row not in stages.second_rows
        if value and in_first_rows and column in stages.second_columns:
            line = core.origins[row, column]
            raise line.error(
                f"the second-stage column {line.fields[0]} has an entry in a first-stage row. "
                "Check where the time file begins the second period."
            )
