"""The core file: one linear program in MPS format."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

from jaxdro._smps.lines import Line, is_number
from jaxdro._smps.sections import FileKind, Section, parse

_T = TypeVar("_T")

Entry = tuple[int, int]
"""A row and a column of the tableau, which ends with the objective and the right-hand side."""

OBJECTIVE = RHS = -1
BOUND_ROWS = {"lower": -2, "upper": -3}
"""The columns' bounds count as two more rows of the tableau."""

_DIRECTIONS = {"MIN": False, "MINIMIZE": False, "MAX": True, "MAXIMIZE": True}
# The sides that each type of bound sets. None stands for the value on the line.
BOUND_TYPES: dict[str, dict[str, float | None]] = {
    "LO": {"lower": None},
    "UP": {"upper": None},
    "FX": {"lower": None, "upper": None},
    "MI": {"lower": -math.inf},
    "PL": {"upper": math.inf},
    "FR": {"lower": -math.inf, "upper": math.inf},
}
# These also make their column integer.
INTEGER_BOUND_TYPES: dict[str, dict[str, float | None]] = {
    "BV": {"lower": 0.0, "upper": 1.0},
    "LI": {"lower": None},
    "UI": {"upper": None},
}
_INTEGER_ADVICE = "are read only with `integer=True` (`--integer` on the command line)"


class Bound(NamedTuple):
    """A line of BOUNDS: its set's name if it has one, its column, and the sides that it sets."""

    set_name: str | None
    column: str
    sides: dict[str, float]


@dataclass
class Core:
    """A sparse linear program. `rows` maps N rows other than the objective to None.

    `set_names` lists the sets of RHS, RANGES and BOUNDS, of which the first is read.
    `integers` has the line that marks each integer column, and `origins` that of each entry.
    `widths` has the rows' ranges.
    """

    allows_integers: bool = False
    maximize: bool = False
    objective: str | None = None
    rows: dict[str, int | None] = field(default_factory=dict)
    columns: dict[str, int] = field(default_factory=dict)
    senses: list[str] = field(default_factory=list)
    entries: dict[Entry, float] = field(default_factory=dict)
    widths: dict[int, float] = field(default_factory=dict)
    bounds: dict[int, tuple[float, float]] = field(default_factory=dict)
    integers: dict[int, Line] = field(default_factory=dict)
    set_names: dict[str, list[str]] = field(default_factory=dict)
    origins: dict[Entry, Line] = field(default_factory=dict)

    @property
    def spaced(self) -> bool:
        """Whether some name holds a space."""
        return any(" " in name for name in (*self.rows, *self.columns))

    def value(self, entry: Entry) -> float:
        """That of an entry or a bound, whether or not the file gives it."""
        row, column = entry
        lower, upper = self.bounds.get(column, (0.0, math.inf))
        bounds = {BOUND_ROWS["lower"]: lower, BOUND_ROWS["upper"]: upper}
        return bounds[row] if row in bounds else self.entries.get(entry, 0.0)


def read_core(path: Path, notices: list[str], integer: bool = False) -> Core:
    # In the order in which each needs the others.
    readers = {
        "OBJSENSE": _read_direction,
        "OBJSEN": _read_direction,
        "OBJNAME": _read_objective,
        "ROWS": _read_rows,
        "COLUMNS": _read_columns,
        "RHS": _read_rhs,
        "RANGES": _read_ranges,
        "BOUNDS": _read_bounds,
    }

    def interpret(sections: list[Section]) -> Core:
        core = Core(allows_integers=integer)
        seen = set()
        for section in sorted(sections, key=lambda s: list(readers).index(s.header.keyword)):
            header = section.header
            reader = readers[section.header.keyword]
            header.expect("a section's header", 1, 2)
            if reader in seen:
                raise header.error(f"this is a second {header.keyword} section.")
            seen.add(reader)
            reader(core, section)
        if not core.columns:
            raise header.error("the file has no COLUMNS.")
        for (row, column), value in core.entries.items():
            if column == RHS:
                require_meaningful_side(core, core.origins[row, column], row, value)
        _bound_bare_integers(core)
        return core

    return parse(path, FileKind("NAME", readers), interpret, notices)


def is_empty_interval(lower: float, upper: float) -> bool:
    """Whether no finite number lies between these bounds."""
    return lower > upper or lower == math.inf or upper == -math.inf


def _bound_bare_integers(core: Core) -> None:
    """A marked column that BOUNDS omits is binary, as in HiGHS. Not all readers agree."""
    bare = [column for column in core.integers if column not in core.bounds]
    core.bounds |= dict.fromkeys(bare, (0.0, 1.0))
    if bare:
        line = core.integers[bare[0]]
        others = f" So are {len(bare) - 1} more." if bare[1:] else ""
        line.notify(
            f"the integer {line.fields[0]} has no bounds, and is taken as 0 or 1.{others} "
            "A bound of type PL lifts that."
        )


def require_meaningful_side(core: Core, line: Line, row: int, value: float) -> None:
    """Refuse a right-hand side that is infinite, unless that merely leaves its row idle."""
    if math.isfinite(value):
        return
    no_limit = {"L": math.inf, "G": -math.inf}
    idle = row != OBJECTIVE and value == no_limit.get(core.senses[row])
    if not idle or core.widths.get(row, math.inf) < math.inf:
        raise line.error(
            "a right-hand side may be infinity only where it lifts a limit: +1e30 on an L row or "
            "-1e30 on a G row, without a range."
        )


def _setting(section: Section) -> tuple[Line, str]:
    """The one word of a section, which follows its header on that line or the next."""
    line = section.lines[-1] if section.lines else section.header
    words = section.header.fields[1:] + [word for own in section.lines for word in own.fields]
    if len(words) != 1:
        raise line.error(f"expected one word after {section.header.keyword}, got {len(words)}.")
    return line, words[0]


def _read_objective(core: Core, section: Section) -> None:
    core.objective = _setting(section)[1]


def _read_direction(core: Core, section: Section) -> None:
    line, word = _setting(section)
    if word.upper() not in _DIRECTIONS:
        raise line.error(f"expected MIN or MAX after {section.header.keyword}, got {word!r:.40}.")
    core.maximize = _DIRECTIONS[word.upper()]


def _read_rows(core: Core, section: Section) -> None:
    for line in section.lines:
        line.expect("a row's type and name, which may hold spaces only in columns 5 to 12", 2)
        sense = line.keyword
        name = line.fields[1]
        if name in core.rows:
            raise line.error(f"the row {name} is declared twice.")
        if sense == "N":
            core.objective = core.objective or name
            core.rows[name] = OBJECTIVE if name == core.objective else None
        elif sense in ("E", "L", "G"):
            core.rows[name] = len(core.senses)
            core.senses.append(sense)
        else:
            raise line.error(f"expected the row type N, E, L or G, got {sense!r:.40}.")
    if OBJECTIVE not in core.rows.values():
        named = f" named {core.objective} by OBJNAME" if core.objective else ""
        raise section.header.error(f"there is no objective, which is a row of type N{named}.")


def _read_columns(core: Core, section: Section) -> None:
    is_marked = False
    for line in section.lines:
        words = [word.strip("'\"").upper() for word in line.fields]
        if "MARKER" in words[:-1] and words[-1].endswith(("ORG", "END")):
            is_marked = _opens_integers(core, line, words[-1], is_marked)
            continue
        name = line.fields[0]
        if name in core.columns and (core.columns[name] in core.integers) != is_marked:
            raise line.error(f"{name} has entries both inside and outside the integer markers.")
        column = core.columns.setdefault(name, len(core.columns))
        if is_marked:
            core.integers.setdefault(column, line)
        _store(core, line, column, line.pairs(1))


def _opens_integers(core: Core, line: Line, kind: str, is_open: bool) -> bool:
    """Whether this MARKER begins the integer columns. The last INTEND may be left out."""
    if kind not in ("INTORG", "INTEND"):
        raise line.error(f"a MARKER of type {kind:.40}, as for ordered sets, is not supported.")
    if not core.allows_integers:
        raise line.error(f"integer variables (a MARKER) {_INTEGER_ADVICE}.")
    if (kind == "INTORG") == is_open:
        raise line.error(f"expected {'INTEND' if is_open else 'INTORG'} before this {kind}.")
    return not is_open


def _first_set(
    core: Core, section: Section, read: Iterable[tuple[str | None, _T]]
) -> Iterator[tuple[Line, _T]]:
    """The lines of the section's first set. A line without a set's name continues the last."""
    keyword = section.header.keyword
    counted = True
    names = core.set_names[keyword] = []
    for index, (line, (name, content)) in enumerate(zip(section.lines, read, strict=True)):
        if name is not None:
            if name.upper() not in names:
                if names:
                    line.notify(f"the {keyword} set {name} is ignored. Only {names[0]} is read.")
                elif index:
                    line.notify(f"the lines before have no set's name, and count as {name}.")
                names.append(name.upper())
            counted = name.upper() == names[0]
        if counted:
            yield line, content


def _row_lines(core: Core, section: Section) -> Iterator[tuple[Line, list[tuple[str, float]]]]:
    return _first_set(core, section, (_row_values(core, line) for line in section.lines))


def _row_values(core: Core, line: Line) -> tuple[str | None, list[tuple[str, float]]]:
    """The set's name and the pairs, which leave a field over only if the name is there."""
    named = len(line.fields) % 2
    pairs = line.pairs(named, may_be_infinite=True)
    for name, _ in pairs:
        line.look_up("row", name, core.rows)
    return line.fields[0] if named else None, pairs


def _read_rhs(core: Core, section: Section) -> None:
    for line, pairs in _row_lines(core, section):
        _store(core, line, RHS, pairs)


def _store(core: Core, line: Line, column: int, pairs: list[tuple[str, float]]) -> None:
    for name, value in pairs:
        row = line.look_up("row", name, core.rows)
        if row is None:
            continue
        # A repeat could be meant to add or to replace. Only for zeros do the two agree.
        earlier = core.origins.get((row, column))
        if earlier and (value or core.entries[row, column]):
            raise line.error(f"line {earlier.position} has already given this entry of {name}.")
        core.entries[row, column] = value
        core.origins[row, column] = line


def _read_ranges(core: Core, section: Section) -> None:
    for line, pairs in _row_lines(core, section):
        for name, value in pairs:
            row = core.rows[name]
            if row is None or row == OBJECTIVE:  # It has no limit to widen.
                continue
            if row in core.widths:
                raise line.error(f"the row {name} has a range already.")
            if value == 0:
                core.senses[row] = "E"
            elif core.senses[row] == "E":
                core.senses[row] = "G" if value > 0 else "L"
            core.widths[row] = abs(value) or math.inf


def _bound_lines(core: Core, section: Section) -> Iterable[tuple[Line, Bound]]:
    """Those of the first set, or all if the sets are just labels, one for each of many columns."""
    bounds = [read_bound(core, line) for line in section.lines]
    pairs = {(bound.set_name, bound.column) for bound in bounds}
    set_names = {bound.set_name for bound in bounds}
    columns = {bound.column for bound in bounds}
    if len(pairs) > 2 and len(set_names) == len(columns) == len(pairs):
        section.header.notify("each column has a BOUNDS set of its own, so all of them are read.")
        return zip(section.lines, bounds, strict=True)
    return _first_set(core, section, ((bound.set_name, bound) for bound in bounds))


def _read_bounds(core: Core, section: Section) -> None:
    given: dict[str, dict[str, float]] = {}
    last_lines = {}
    for line, bound in _bound_lines(core, section):
        name = bound.column
        last_lines[name] = line
        if line.keyword in INTEGER_BOUND_TYPES:
            core.integers.setdefault(core.columns[name], line)
        for side, value in bound.sides.items():
            if given.setdefault(name, {}).setdefault(side, value) != value:
                raise line.error(f"{name} has another {side} bound already.")

    for name, sides in given.items():
        line = last_lines[name]
        lower = sides.get("lower", 0.0)
        upper = sides.get("upper", math.inf)
        if upper < 0 and "lower" not in sides:
            lower = -math.inf
            line.notify(f"{name} has a negative upper bound, so its lower bound is taken as -inf.")
        if is_empty_interval(lower, upper):
            raise line.error(f"no value of {name} lies between its bounds, {lower} and {upper}.")
        core.bounds[core.columns[name]] = lower, upper


def read_bound(core: Core, line: Line) -> Bound:
    if line.keyword == "SC":
        raise line.error("semicontinuous variables (bound type SC) are not supported.")
    if line.keyword in INTEGER_BOUND_TYPES and not core.allows_integers:
        raise line.error(f"integer variables (bound type {line.keyword}) {_INTEGER_ADVICE}.")
    sides = line.look_up("bound type", line.keyword, BOUND_TYPES | INTEGER_BOUND_TYPES)
    if None in sides.values():
        line.expect("a bound's type, name, column and value", 3, 4)
        value = line.number(line.fields[-1], may_be_infinite=True)
        names = line.fields[1:-1]
        ends = dict.fromkeys(sides, value)
    else:
        line.expect("a bound's type, name and column", 2, 3, 4)
        names = line.fields[1:3]
        ends = {key: end for key, end in sides.items() if end is not None}
        if names[-1] not in core.columns and names[0] in core.columns and is_number(names[-1]):
            names = names[:1]  # No set's name, and a value that means nothing.
    line.look_up("column", names[-1], core.columns)
    set_name = names[0] if len(names) == 2 else None
    return Bound(set_name, names[-1], ends)
