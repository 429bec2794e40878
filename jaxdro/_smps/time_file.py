"""The time file: the stage of each row and column of the core."""

import bisect
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from jaxdro._smps.core_file import OBJECTIVE, RHS, Core, Entry
from jaxdro._smps.lines import Line, LineError
from jaxdro._smps.sections import FileKind, Section, parse


class ManyPeriodsError(LineError):
    """A time file has more than the two periods that were asked for."""


class Stages(NamedTuple):
    """The periods' names in upper case, and the stage of each row and column, from 0."""

    periods: list[str]
    of_row: list[int]
    of_column: list[int]

    def of(self, entry: Entry) -> int:
        """That of its row, or for a cost or a bound, that of its column."""
        row, column = entry
        if row >= 0:
            return self.of_row[row]
        return 0 if column == RHS else self.of_column[column]

    def lag(self, entry: Entry) -> int:
        """How many stages before its row its column is decided."""
        _, column = entry
        return 0 if column == RHS else self.of(entry) - self.of_column[column]

    def rows(self, stage: int) -> list[int]:
        return [row for row, own in enumerate(self.of_row) if own == stage]

    def columns(self, stage: int) -> list[int]:
        return [column for column, own in enumerate(self.of_column) if own == stage]

    def named(self, period: str) -> int | None:
        """The stage of the one period that has this name, if there is one."""
        name = period.upper()
        return self.periods.index(name) if name and self.periods.count(name) == 1 else None


def read_stages(path: Path, core: Core, notices: list[str], *, allows_many: bool) -> Stages:
    kind = FileKind("TIME", ("PERIODS", "ROWS", "COLUMNS"), needs_end=False, spaced=core.spaced)
    stages = parse(path, kind, lambda sections: _stages(core, allows_many, *sections), notices)
    for entry, value in core.entries.items():
        if value and stages.lag(entry) < 0:
            raise too_early(core.origins[entry], stages, entry)
    return stages


def too_early(line: Line, stages: Stages, entry: Entry) -> ValueError:
    """The refusal of an entry whose column is decided after its row."""
    name = line.fields[0]
    if len(stages.periods) == 2:
        return line.error(
            f"the second-stage column {name} has an entry in a first-stage row. "
            "Check where the time file begins the second period."
        )
    row, column = entry
    return line.error(
        f"the column {name} of period {stages.of_column[column] + 1} has an entry in a row of "
        f"period {stages.of_row[row] + 1}. Check where the time file begins the periods."
    )


def _stages(core: Core, allows_many: bool, periods: Section, *listings: Section) -> Stages:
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
    count = len(periods.lines)
    if count > 2 and not allows_many:
        third = periods.lines[2]
        cause = "multi-stage programs are read only with `multistage=True`"
        error = ManyPeriodsError(third.locate(f"{cause}: there are {count} periods, expected 2."))
        error.position = third.position
        raise error
    if count < 2:
        expected = "2 periods or more" if allows_many else "2 periods"
        raise periods.header.error(f"expected {expected}, got {count}.")

    stages = _explicit(core, periods, listings) if listings else _implicit(core, periods.lines)
    empty = set(range(count)).difference(stages.of_column)
    if count == 2 and (empty or 1 not in stages.of_row):
        raise periods.lines[1].error("each stage needs a column, and the second stage a row.")
    if empty:
        raise periods.lines[min(empty)].error("each stage needs a column.")
    return stages


def _implicit(core: Core, lines: list[Line]) -> Stages:
    """Each period is given by its first column and row, in the core's order."""
    first, *later = lines
    if core.columns[first.fields[0]] != 0:
        raise first.error(f"the first period must begin at the column {next(iter(core.columns))}.")
    if first.look_up("row", first.fields[1], core.rows) not in (None, OBJECTIVE, 0):
        raise first.error("the first period must begin at the objective or the first constraint.")

    positions = {name: position for position, name in enumerate(core.rows)}
    row_starts: list[int] = []
    column_starts: list[int] = []
    for line in later:
        row = line.look_up("row", line.fields[1], positions)
        column = core.columns[line.fields[0]]
        if row_starts and (row < row_starts[-1] or column < column_starts[-1]):
            raise line.error("this period begins before the one above it, in the core's order.")
        row_starts.append(row)
        column_starts.append(column)
    constraints = (name for name, row in core.rows.items() if row not in (None, OBJECTIVE))
    return Stages(
        periods=["".join(line.fields[2:]).upper() for line in lines],
        of_row=[bisect.bisect(row_starts, positions[name]) for name in constraints],
        of_column=[bisect.bisect(column_starts, column) for column in range(len(core.columns))],
    )


def _explicit(core: Core, periods: Section, listings: tuple[Section, ...]) -> Stages:
    """Each row and column is listed with its period."""
    names = [line.keyword for line in periods.lines]
    by_name = {name: stage for stage, name in enumerate(names)}
    twice = "both periods" if len(names) == 2 else "two periods"

    def stage_of_each(kind: str, table: Mapping[str, int | None]) -> list[int]:
        listed: dict[int | None, int] = {}
        sections = (s for s in listings if s.header.keyword == f"{kind.upper()}S")
        for line in (line for section in sections for line in section.lines):
            line.expect(f"a {kind} and its period", 2)
            stage = line.look_up("period", line.fields[1].upper(), by_name)
            index = line.look_up(kind, line.fields[0], table)
            if index not in (None, OBJECTIVE) and listed.setdefault(index, stage) != stage:
                raise line.error(f"the {kind} {line.fields[0]} is in {twice}.")
        for name, index in table.items():
            if index not in (None, OBJECTIVE) and index not in listed:
                raise periods.header.error(f"the {kind} {name} is given no period.")
        return [listed[index] for index in range(len(listed))]

    return Stages(names, stage_of_each("row", core.rows), stage_of_each("column", core.columns))
