"""The stoch file, as independent factors: an INDEP entry, a block, or all the SCENARIOS."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from jaxdro._smps.core_file import (
    BOUND_ROWS,
    BOUND_TYPES,
    INTEGER_BOUND_TYPES,
    RHS,
    Core,
    Entry,
    is_empty_interval,
    read_bound,
    require_meaningful_side,
)
from jaxdro._smps.lines import Line, is_number
from jaxdro._smps.sections import FileKind, Section, parse
from jaxdro._smps.time_file import Stages, too_early

Outcome = dict[Entry, float]
"""The entries that replace the core's."""

_Combine = Callable[[float, float], float]
_MODES: dict[str, _Combine] = {
    "REPLACE": lambda old, new: new,
    "ADD": operator.add,
    "MULTIPLY": operator.mul,
}
# Probabilities whose sum misses 1 by more than the first get a warning. Files that print 0.33 for a
# third miss it by the second, and more is refused.
_ROUNDING = 1e-9
_PROBABILITY_TOLERANCE = 0.01
_SCENARIOS = "the scenarios"


class Head(NamedTuple):
    """The line that begins an outcome, the period that it names, and a scenario's parent."""

    line: Line
    period: str
    parent: int | None = None


@dataclass(eq=False)
class Factor:
    """A discrete distribution of some entries, independent of every other factor."""

    label: str
    start: Line
    outcomes: list[Outcome] = field(default_factory=list)
    probs: list[float] = field(default_factory=list)
    heads: list[Head] = field(default_factory=list)

    @property
    def is_scenarios(self) -> bool:
        return self.label == _SCENARIOS


def read_factors(
    path: Path, core: Core, stages: Stages, notices: list[str], *, is_tree: bool
) -> list[Factor]:
    """The factors, with probabilities that sum to 1.

    If `is_tree`, scenarios may change the first stage, and the caller checks that they agree on it.
    """
    kind = FileKind("STOCH", ("INDEP", "BLOCKS", "SCENARIOS"), spaced=core.spaced)
    return parse(path, kind, lambda own: _factors(_Parser(core, stages, is_tree), own), notices)


def _factors(parser: "_Parser", sections: list[Section]) -> list[Factor]:
    readers = {"INDEP": parser.independent, "BLOCKS": parser.blocks, "SCENARIOS": parser.scenarios}
    filled = [section for section in sections if section.lines]
    if not filled:
        raise sections[0].header.error("the file has no random data.")
    for section in filled:
        if (section.header.keyword == "SCENARIOS") != (filled[0].header.keyword == "SCENARIOS"):
            raise section.header.error("SCENARIOS beside INDEP or BLOCKS is not supported.")
        readers[section.header.keyword](section, _mode(section.header))

    parser.require_ordered_bounds()
    factors = list(parser.factors.values())
    findings = {factor: _normalise(factor) for factor in factors}
    normalised = [factor for factor in factors if findings[factor]]
    if normalised:
        first, *rest = normalised
        others = f" So were those of {len(rest)} more." if rest else ""
        first.start.notify(f"{findings[first]}, and were normalised.{others}")
    return factors


def _mode(header: Line) -> _Combine:
    """How the section's values act on the core's."""
    words = [word.upper() for word in header.fields[1:] if word.upper() != "DISCRETE"]
    mode = " ".join(words) or "REPLACE"
    if mode not in _MODES:
        raise header.error(
            f"{header.keyword} {mode:.40} is not supported. Expected DISCRETE, and then "
            f"optionally one of {', '.join(_MODES)}."
        )
    return _MODES[mode]


def _normalise(factor: Factor) -> str | None:
    """Make its probabilities sum to 1. Returns what to tell the user, if they did not."""
    total = math.fsum(factor.probs)
    finding = f"the probabilities of {factor.label} sum to {total:.10g}"
    if abs(total - 1) > _PROBABILITY_TOLERANCE + _ROUNDING:
        raise factor.start.error(f"{finding}, expected 1 to within {_PROBABILITY_TOLERANCE:.0%}.")
    factor.probs = [prob / total for prob in factor.probs]
    return finding if abs(total - 1) > _ROUNDING else None


class _Parser:
    """Gathers the factors, section by section.

    Attributes:
        owners: The one factor that may change each entry.
        bound_lines: For each column with a random bound, the first line that makes it so.
    """

    def __init__(self, core: Core, stages: Stages, is_tree: bool) -> None:
        self.core = core
        self.stages = stages
        self.is_tree = is_tree
        self.factors: dict[object, Factor] = {}
        self.owners: dict[Entry, Factor] = {}
        self.named_scenarios: dict[str, int] = {}
        self.bound_lines: dict[int, Line] = {}
        self.right_side_names = {"RHS", *core.set_names.get("RHS", [])[:1]}

    def independent(self, section: Section, combine: _Combine) -> None:
        for line in section.lines:
            if self._is_bound(line):
                self._independent_bound(line, combine)
                continue
            column = self._column(line)
            line.expect("a column, row, value, optional period and probability", 4, 5)
            head = self._later_head(line, line.fields[3:-1])
            name, row, value = line.fields[:3]
            factor = self._add_outcome((row, column), f"{name} in {row}", head, line.fields[-1], {})
            number = line.number(value, may_be_infinite=column == RHS)
            self._set(factor, line, row, number, combine)

    def _independent_bound(self, line: Line, combine: _Combine) -> None:
        """Its fields are those of the core's BOUNDS, an optional period and a probability."""
        fields = line.fields
        # The column is the third field, unless the set's name is left out.
        is_unnamed = fields[1] in self.core.columns and fields[1].upper() not in self._bound_sets
        column_at = 1 if is_unnamed else 2
        sides = (BOUND_TYPES | INTEGER_BOUND_TYPES)[line.keyword]
        has_value = None in sides.values()
        end = column_at + 1 + has_value
        form = "a bound's type, name, column, value, optional period and probability"
        line.expect(form, *range(end + 1, column_at + 5))
        head = self._later_head(line, fields[end:-1][-1:])
        name, values = self._bound(line._replace(fields=fields[:end]))
        label = f"the bound on {name}"
        factor = self._add_outcome(frozenset(values), label, head, fields[-1], {})
        self._set_bounds(factor, line, name, values, combine)

    def blocks(self, section: Section, combine: _Combine) -> None:
        for line, body in self._outcomes(section, "BL"):
            line.expect("BL, a block's name, its period and a probability", 3, 4)
            head = self._later_head(line, line.fields[2:-1])
            label = f"the block {line.fields[1]}"
            # Later outcomes need list only what differs from the block's first.
            base = self.factors[label].outcomes[0] if label in self.factors else {}
            factor = self._add_outcome(label, label, head, line.fields[-1], base)
            self._fill(factor, body, combine)

    def scenarios(self, section: Section, combine: _Combine) -> None:
        for line, body in self._outcomes(section, "SC"):
            line.expect("SC, a scenario's name, its parent, a probability and a period", 4, 5)
            name, parent = (word.strip("'\"") for word in line.fields[1:3])
            if name in self.named_scenarios:
                raise line.error(f"the scenario {name} is declared twice.")
            index = None
            base: Outcome = {}
            if parent in self.named_scenarios or parent.upper() != "ROOT":
                index = line.look_up("earlier scenario", parent, self.named_scenarios)
                base = self.factors[_SCENARIOS].outcomes[index]
                if combine is not _MODES["REPLACE"]:
                    # They could act on the parent's values or on the core's.
                    raise line.error("ADD and MULTIPLY are supported only if the parent is ROOT.")
            head = Head(line, "".join(line.fields[4:]), index)
            factor = self._add_outcome(_SCENARIOS, _SCENARIOS, head, line.fields[3], base)
            self._fill(factor, body, combine)
            self.named_scenarios[name] = len(factor.outcomes) - 1

    def _outcomes(self, section: Section, code: str) -> list[Section]:
        """The section's lines, cut before each that begins with `code`."""
        outcomes: list[Section] = []
        for line in section.lines:
            # A column may be called BL or SC too. Then a row follows it.
            is_entry = line.fields[0] in self.core.columns and any(
                name in self.core.rows for name in line.fields[1:2]
            )
            if line.keyword == code and not is_entry:
                outcomes.append(Section(line, []))
            elif outcomes:
                outcomes[-1].lines.append(line)
            else:
                raise line.error(f"expected a line that begins with {code} before any entry.")
        return outcomes

    def _add_outcome(self, key: object, label: str, head: Head, prob: str, base: Outcome) -> Factor:
        line = head.line
        if (probability := line.number(prob)) < 0:
            raise line.error(f"the probability {prob} is negative.")
        factor = self.factors.setdefault(key, Factor(label, line))
        factor.outcomes.append(dict(base))
        factor.probs.append(probability)
        factor.heads.append(head)
        return factor

    def _fill(self, factor: Factor, body: list[Line], combine: _Combine) -> None:
        seen: set[tuple[str | int, int]] = set()
        for line in body:
            if self._is_bound(line):
                name, values = self._bound(line)
                if not seen.isdisjoint(values):
                    raise line.error(f"this outcome gives a bound on {name} twice.")
                seen.update(values)
                self._set_bounds(factor, line, name, values, combine)
                continue
            column = self._column(line)
            for row, value in line.pairs(1, may_be_infinite=column == RHS):
                if (row, column) in seen:
                    raise line.error(f"this outcome gives {line.fields[0]} in {row} twice.")
                seen.add((row, column))
                self._set(factor, line, row, value, combine)

    def _set(self, factor: Factor, line: Line, name: str, value: float, combine: _Combine) -> None:
        """Change an entry of the row `name` in the factor's latest outcome."""
        row = line.look_up("row", name, self.core.rows)
        column = self._column(line)
        if row is None:
            return
        old = self.core.entries.get((row, column), 0.0)
        new = combine(old, value)
        require_meaningful_side(self.core, line, row, new)
        may_vary = self._may_vary(factor, (row, column))
        # A first scenario often repeats the whole core.
        if may_vary or new != old:
            self._own(factor, line, f"{line.fields[0]} in {name}", (row, column), may_vary)
            if new and self.stages.lag((row, column)) < 0:
                raise too_early(line, self.stages, (row, column))
            factor.outcomes[-1][row, column] = new

    def _may_vary(self, factor: Factor, entry: Entry) -> bool:
        return self.stages.of(entry) > 0 or (self.is_tree and factor.is_scenarios)

    def _own(self, factor: Factor, line: Line, label: str, entry: Entry, may_vary: bool) -> None:
        """Let this factor, and no other, change the entry."""
        if not may_vary:
            raise line.error(f"{label} belongs to the first stage, and cannot be random.")
        if (owner := self.owners.setdefault(entry, factor)) is not factor:
            raise line.error(f"{label} is random already, from line {owner.start.position}.")

    @property
    def _bound_sets(self) -> list[str]:
        return self.core.set_names.get("BOUNDS", [])

    def _is_bound(self, line: Line) -> bool:
        """A column or the right-hand side may be called UP too. Then a row and a number follow."""
        if line.keyword not in BOUND_TYPES | INTEGER_BOUND_TYPES or len(line.fields) < 2:
            return False
        is_name = line.fields[0] in self.core.columns or line.keyword in self.right_side_names
        is_entry = line.fields[1] in self.core.rows and any(map(is_number, line.fields[2:3]))
        return not (is_name and is_entry)

    def _bound(self, line: Line) -> tuple[str, Outcome]:
        """The column's name, and the bounds that a line like those of BOUNDS sets."""
        set_name, name, sides = read_bound(self.core, line)
        column = self.core.columns[name]
        if set_name is not None and set_name.upper() in self._bound_sets[1:]:
            raise line.error(
                f"the BOUNDS set {set_name} is random, but only {self._bound_sets[0]} is read."
            )
        if line.keyword in INTEGER_BOUND_TYPES and column not in self.core.integers:
            raise line.error(f"{name} is not integer in the core, and cannot be so at random.")
        return name, {(BOUND_ROWS[side], column): value for side, value in sides.items()}

    def _set_bounds(
        self, factor: Factor, line: Line, name: str, values: Outcome, combine: _Combine
    ) -> None:
        """Change a column's bounds in the factor's latest outcome."""
        column = self.core.columns[name]
        for entry, value in values.items():
            may_vary = self._may_vary(factor, entry)
            old = self.core.value(entry)
            new = combine(old, value)
            if math.isnan(new):
                raise line.error(f"{value} cannot be combined with the core's bound, {old}.")
            if may_vary or new != old:
                self._own(factor, line, f"the bound on {name}", entry, may_vary)
                factor.outcomes[-1][entry] = new
                self.bound_lines.setdefault(column, line)

    def require_ordered_bounds(self) -> None:
        """Refuse random bounds that leave their column no value in some scenario."""
        for column, line in self.bound_lines.items():
            lower_entry = BOUND_ROWS["lower"], column
            upper_entry = BOUND_ROWS["upper"], column
            lowers = self._by_outcome(lower_entry)
            uppers = self._by_outcome(upper_entry)
            if self.owners.get(lower_entry) is not self.owners.get(upper_entry):
                # They are independent, so the worst of each meet.
                lowers = [max(lowers)]
                uppers = [min(uppers)]
            for lower, upper in zip(lowers, uppers, strict=True):
                if is_empty_interval(lower, upper):
                    raise line.error(
                        f"in some scenario no value of {list(self.core.columns)[column]} lies "
                        f"between its bounds, {lower} and {upper}."
                    )

    def _by_outcome(self, entry: Entry) -> list[float]:
        outcomes = self.owners[entry].outcomes if entry in self.owners else [{}]
        default = self.core.value(entry)
        return [outcome.get(entry, default) for outcome in outcomes]

    def _column(self, line: Line) -> int:
        name = line.fields[0]
        columns = self.core.columns
        rhs_sets = self.core.set_names.get("RHS", [])
        if name in columns:
            if line.keyword in rhs_sets[:1]:
                raise line.error(f"{name} names both a column and the right-hand side.")
            return columns[name]
        if line.keyword in rhs_sets[1:]:
            raise line.error(f"the RHS set {name} is random, but only {rhs_sets[0]} is read.")
        if line.keyword in self.right_side_names:
            return RHS
        if line.keyword in self.core.set_names.get("RANGES", []):
            raise line.error("random ranges are not supported.")
        if line.keyword in self._bound_sets:
            raise line.error(f"a random bound must begin with its type, as in UP {name}.")
        # The files often differ on this name. Beside columns like it, it may be a misspelt one.
        for stem in ("RHS", "RIGHT"):
            if line.keyword.startswith(stem) and not any(
                column.upper().startswith(stem) for column in columns
            ):
                line.notify(f"the core has no {name}, which is taken as the right-hand side.")
                self.right_side_names.add(line.keyword)
                return RHS
        raise line.error(
            f"{name!r:.60} is neither a known column nor the right-hand side, "
            f"{[*rhs_sets, 'RHS'][0]}."
        )

    def _later_head(self, line: Line, period: list[str]) -> Head:
        # Period names often differ between the files, so any but the first period's will do.
        if period and period[0].upper() == self.stages.periods[0]:
            raise line.error(f"random data in the first period, {period[0]}, is not supported.")
        return Head(line, "".join(period))
