"""Evaluations as the text file that docs/black-box.md describes."""

import csv
import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdro._solvers.derivative_free import spreadsheet
from jaxdro._solvers.derivative_free.evaluations import (
    Evaluations,  # noqa: F401  Pickled records may name this module.
    Vector,
)

# Version 2 adds the constraints' columns. A log without them is written as version 1.
_VERSION = 2
_SIGNATURE = re.compile(r"\W*jaxdro\s+evaluations\s+version\s+(\d+)\W*", re.IGNORECASE)
_OWN_NAME = re.compile(r"(x|xi|constraint)\d+|value|outcome")
_OUTCOMES = ("ok", "failed")


class _Entry(NamedTuple):
    """A row, and the cells of the columns that its owner has added."""

    row: Vector
    remarks: Sequence[str] = ()


def _joined(cells: Sequence[str]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue()


def _write(path: Path, mode: str, text: str) -> None:
    with path.open(mode, encoding="utf-8", newline="") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


class Log:
    """A file that is read once, checked, and then appended to."""

    def __init__(self, path: str | os.PathLike, n: int, p: int) -> None:
        # Absolute, because simulators change the working directory.
        self._path = Path(path).expanduser().resolve()
        self._point = [f"x{i}" for i in range(n)] + [f"xi{i}" for i in range(p)]
        self._constraints = 0
        self._added: list[str] = []
        self._lines: list[_Entry | str] = []
        data = self._path.read_bytes() if self._path.exists() else b""
        if self._text().encode().startswith(data):
            _write(self._path, "a", self._text()[len(data) :])
            return
        self._read(spreadsheet.decode(data))
        if self._text().encode() != data:
            self._rewrite()

    @property
    def rows(self) -> list[Vector]:
        """x, xi, the value, and the constraints if the row has them."""
        return [line.row for line in self._lines if isinstance(line, _Entry)]

    def append(self, row: Vector) -> None:
        """Return once the row is on disk."""
        entry = _Entry(row)
        self._lines.append(entry)
        count = len(row) - len(self._point) - 1
        if count > self._constraints:
            self._constraints = count
            self._rewrite()
        else:
            _write(self._path, "a", self._line(entry))

    def _names(self) -> list[str]:
        constraints = [f"constraint{i}" for i in range(self._constraints)]
        return [*self._point, "value", *constraints, "outcome"]

    def _line(self, entry: _Entry) -> str:
        outcome = "ok" if np.isfinite(entry.row[len(self._point)]) else "failed"
        blanks = [""] * (len(self._point) + 1 + self._constraints - len(entry.row))
        return _joined([*map(repr, entry.row.tolist()), *blanks, outcome, *entry.remarks])

    def _text(self) -> str:
        head = f"# jaxdro evaluations version {_VERSION if self._constraints else 1}\n"
        lines = (self._line(x) if isinstance(x, _Entry) else x + "\n" for x in self._lines)
        return head + _joined(self._names() + self._added) + "".join(lines)

    def _rewrite(self) -> None:
        """New rows must match the old. Renaming leaves a whole file at every moment."""
        draft = self._path.with_name(f"{self._path.name}.{os.getpid()}.tmp")
        _write(draft, "w", self._text())
        draft.replace(self._path)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"`log` file {self._path} {reason} It was left unchanged.")

    def _keep(self, line: str) -> None:
        self._lines.append(line if spreadsheet.is_comment(line) else f"# {line}")

    def _read(self, text: str) -> None:
        lines = list(spreadsheet.numbered_lines(text))
        start = next((i for i, (_, line) in enumerate(lines) if _is_header(line)), len(lines))
        self._read_preamble([line for _, line in lines[:start]], headed=start < len(lines))
        if start == len(lines):
            return
        separator = spreadsheet.separator_of(lines[start][1])
        header = spreadsheet.split(lines[start][1], separator)
        own, added = self._columns(header)
        table = [(i, line, spreadsheet.split(line, separator)) for i, line in lines[start + 1 :]]
        rows = [row for _, line, row in table if not spreadsheet.is_comment(line)]
        marks = spreadsheet.decimal_marks(row[i] for row in rows for i in own if i < len(row))
        for number, line, cells in table:
            cells = cells + [""] * (len(header) - len(cells))
            *numbers, outcome = (spreadsheet.plain(cells[i]) for i in own)
            last = number == lines[-1][0]
            wordy = outcome not in _OUTCOMES and not any(re.match(r"[-+.]?\d", x) for x in numbers)
            # The outcome comes last, so that a row with one is known to have all its digits.
            if last and not text.endswith(("\n", "\r")) and not spreadsheet.is_comment(line):
                if not outcome:
                    break
                cells[own[-1]] = next((o for o in _OUTCOMES if o.startswith(outcome)), outcome)
            if spreadsheet.is_comment(line) or wordy or (last and not outcome):
                self._keep(line)
            else:
                row = self._parse(number, [cells[i] for i in own], marks)
                remarks = [cells[i] for i in added] + cells[len(header) :]
                self._lines.append(_Entry(row, remarks if any(remarks) else ()))

    def _read_preamble(self, lines: list[str], *, headed: bool) -> None:
        versions = [int(match[1]) for line in lines if (match := _SIGNATURE.fullmatch(line))]
        if not versions and (lines or not headed):
            raise self._refusal(
                "is not a log: it has no line '# jaxdro evaluations version 1'. "
                "Choose another path."
            )
        if max(versions, default=1) > _VERSION:
            raise self._refusal(f"has version {max(versions)}, which needs a newer jaxdro.")
        for line in lines:
            if not (headed or spreadsheet.is_comment(line) or _SIGNATURE.fullmatch(line)):
                raise self._refusal(f"has no line of column names: {','.join(self._names()):.60}.")
            if not _SIGNATURE.fullmatch(line):
                self._keep(line)

    def _columns(self, header: list[str]) -> tuple[list[int], list[int]]:
        """Where the log's own columns are, and the others."""
        names = [spreadsheet.plain(name) for name in header]
        found = [name for name in names if _OWN_NAME.fullmatch(name)]
        self._constraints = sum(name.startswith("constraint") for name in found)
        wanted = self._names()
        if sorted(found) != sorted(wanted):
            raise self._refusal(
                f"has the columns of another problem: {len(found)} ({','.join(found):.60}), "
                f"expected {len(wanted)} ({','.join(wanted):.60}). Choose another path."
            )
        added = [i for i, name in enumerate(names) if name not in wanted]
        self._added = [header[i] for i in added]
        return [names.index(name) for name in wanted], added

    def _parse(self, number: int, cells: list[str], marks: set[str]) -> Vector:
        def fault(index: int, reason: object) -> ValueError:
            return self._refusal(
                f"has {cells[index]!r:.40} in line {number}, column {self._names()[index]}, which "
                f"{reason}."
            )

        outcome = spreadsheet.word(cells[-1])
        size = len(self._point)
        if outcome not in _OUTCOMES:
            raise fault(-1, "is neither 'ok' nor 'failed'. Mend or delete that line")
        count = len(cells) - 1 if any(cells[size + 1 : -1]) else size + 1
        row = np.full(count if outcome == "ok" else size + 1, np.nan)
        for index in range(count if outcome == "ok" else size):
            try:
                row[index] = spreadsheet.read_number(cells[index], marks)
            except ValueError as error:
                raise fault(index, error) from None
            if index != size and not np.isfinite(row[index]):
                raise fault(index, "is not finite")
        return row


def _is_header(line: str) -> bool:
    words = re.findall(r"\w+", spreadsheet.plain(line))
    return "x0" in words and "value" in words and not spreadsheet.is_comment(line)
