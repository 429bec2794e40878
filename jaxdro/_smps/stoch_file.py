"""The stoch file, as independent factors: an INDEP entry, a block, or all the SCENARIOS."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from jaxdro._smps.core_file import BOUND_TYPES, OBJECTIVE, RHS, Core, Entry, require_meaningful_side
from jaxdro._smps.lines import Line
from jaxdro._smps.sections import FileKind, Section, parse
from jaxdro._smps.time_file import Stages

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


@dataclass(eq=False)
class Factor:
    """A discrete distribution of some entries, independent of every other factor."""

    label: str
    start: Line
    outcomes: list[Outcome] = field(default_factory=list)
    probs: list[float] = field(default_factory=list)


def read_factors(path: Path, core: Core, stages: Stages, notices: list[str]) -> list[Factor]:
    """The factors, with probabilities that sum to 1."""
    kind = FileKind("STOCH", ("INDEP", "BLOCKS", "SCENARIOS"), spaced=core.spaced)
    return parse(path, kind, lambda sections: _factors(core, stages, sections), notices)


def _factors(core: Core, stages: Stages, sections: list[Section]) -> list[Factor]:
    parser = _Parser(core, stages)
    readers = {"INDEP": parser.independent, "BLOCKS": parser.blocks, "SCENARIOS": parser.scenarios}
    filled = [section for section in sections if section.lines]
    if not filled:
        raise sections[0].header.error("the file has no random data.")
    for section in filled:
        if (section.header.keyword == "SCENARIOS") != (filled[0].header.keyword == "SCENARIOS"):
            raise section.header.error("SCENARIOS beside INDEP or BLOCKS is not supported.")
        readers[section.header.keyword](section, _mode(section.header))

    factors = list(parser.factors.values())
    normalised = [(factor, finding) for factor in factors if (finding := _normalise(factor))]
    if normalised:
        others = f" So were those of {len(normalised) - 1} more." if normalised[1:] else ""
        normalised[0][0].start.notify(f"{normalised[0][1]}, and were normalised.{others}")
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
    total = math.fsum(factor.probs)
    finding = f"the probabilities of {factor.label} sum to {total:.10g}"
    if abs(total - 1) > _PROBABILITY_TOLERANCE + _ROUNDING:
        raise factor.start.error(f"{finding}, expected 1 to within {_PROBABILITY_TOLERANCE:.0%}.")
    factor.probs = [prob / total for prob in factor.probs]
    return finding if abs(total - 1) > _ROUNDING else None


class _Parser:
    def __init__(self, core: Core, stages: Stages) -> None:
        self.core = core
        self.stages = stages
        self.factors: dict[object, Factor] = {}
        self.owners: dict[Entry, Factor] = {}
        self.named_scenarios: dict[str, Outcome] = {}
        self.right_side_names = {"RHS", *core.set_names.get("RHS", [])[:1]}

    def independent(self, section: Section, combine: _Combine) -> None:
        for line in section.lines:
            column = self._column(line)
            line.expect("a column, row, value, optional period and probability", 4, 5)
            self._require_second_period(line, line.fields[3:-1])
            name, row, value = line.fields[:3]
            factor = self._add_outcome((row, column), f"{name} in {row}", line, line.fields[-1], {})
            self._set(factor, line, row, line.number(value, may_be_infinite=column == RHS), combine)

    def blocks(self, section: Section, combine: _Combine) -> None:
        for head, body in self._outcomes(section, "BL"):
            head.expect("BL, a block's name, its period and a probability", 3, 4)
            self._require_second_period(head, head.fields[2:-1])
            label = f"the block {head.fields[1]}"
            # Later outcomes need list only what differs from the block's first.
            base = self.factors[label].outcomes[0] if label in self.factors else {}
            self._fill(self._add_outcome(label, label, head, head.fields[-1], base), body, combine)

    def scenarios(self, section: Section, combine: _Combine) -> None:
        label = "the scenarios"
        for head, body in self._outcomes(section, "SC"):
            head.expect("SC, a scenario's name, its parent, a probability and a period", 4, 5)
            name, parent = (word.strip("'\"") for word in head.fields[1:3])
            if name in self.named_scenarios:
                raise head.error(f"the scenario {name} is declared twice.")
            base: Outcome = {}
            if parent in self.named_scenarios or parent.upper() != "ROOT":
                base = head.look_up("earlier scenario", parent, self.named_scenarios)
                if combine is not _MODES["REPLACE"]:
                    # They could act on the parent's values or on the core's.
                    raise head.error("ADD and MULTIPLY are supported only if the parent is ROOT.")
            factor = self._add_outcome(label, label, head, head.fields[3], base)
            self._fill(factor, body, combine)
            self.named_scenarios[name] = factor.outcomes[-1]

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

    def _add_outcome(self, key: object, label: str, line: Line, prob: str, base: Outcome) -> Factor:
        if (probability := line.number(prob)) < 0:
            raise line.error(f"the probability {prob} is negative.")
        factor = self.factors.setdefault(key, Factor(label, line))
        factor.outcomes.append(dict(base))
        factor.probs.append(probability)
        return factor

    def _fill(self, factor: Factor, body: list[Line], combine: _Combine) -> None:
        seen = set()
        for line in body:
            column = self._column(line)
            for row, value in line.pairs(1, may_be_infinite=column == RHS):
                if (row, column) in seen:
                    raise line.error(f"this outcome gives {line.fields[0]} in {row} twice.")
                seen.add((row, column))
                self._set(factor, line, row, value, combine)

    def _set(self, factor: Factor, line: Line, name: str, value: float, combine: _Combine) -> None:
        """Change an entry of the row `name` in the factor's latest outcome."""
        row, column = line.look_up("row", name, self.core.rows), self._column(line)
        if row is None:
            return
        old = self.core.entries.get((row, column), 0.0)
        new = combine(old, value)
        require_meaningful_side(self.core, line, row, new)
        is_recourse_cost = row == OBJECTIVE and column in self.stages.second_columns
        if row not in self.stages.second_rows and not is_recourse_cost:
            if new == old:  # A first scenario often repeats the whole core.
                return
            raise line.error(
                f"{line.fields[0]} in {name} belongs to the first stage, and cannot be random."
            )
        if (owner := self.owners.setdefault((row, column), factor)) is not factor:
            raise line.error(
                f"{line.fields[0]} in {name} is random already, from line {owner.start.position}."
            )
        factor.outcomes[-1][row, column] = new

    def _column(self, line: Line) -> int:
        name, columns = line.fields[0], self.core.columns
        vectors = self.core.set_names.get("RHS", [])
        if name in columns:
            if line.keyword in vectors[:1]:
                raise line.error(f"{name} names both a column and the right-hand side.")
            return columns[name]
        if line.keyword in vectors[1:]:
            raise line.error(f"the RHS set {name} is random, but only {vectors[0]} is read.")
        if line.keyword in self.right_side_names:
            return RHS
        if line.keyword in self.core.set_names.get("RANGES", []) or line.keyword in BOUND_TYPES:
            raise line.error("random ranges and bounds are not supported.")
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
            f"{[*vectors, 'RHS'][0]}."
        )

    def _require_second_period(self, line: Line, period: list[str]) -> None:
        # Period names often differ between the files, so any but the first period's will do.
        if period and period[0].upper() == self.stages.first_period:
            raise line.error(f"random data in the first period, {period[0]}, is not supported.")
