"""Cuts a file into fields and sections.

No file says whether a space is part of a name or `$` begins a comment. The plainest reading is
tried first, and another only if that fails at a line which the other reads differently.
"""

import itertools
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple, TypeVar

from jaxdro._smps.lines import Line, LineError, is_number
from jaxdro._smps.text import read_text

_T = TypeVar("_T")

# Where a comment begins, other than in column 1: nowhere; at a lone `$` or `*`; or also at a field
# that begins with `$`, but for the first, which could be a whole line of data.
_LONE = r"\s\$(\s|$)|^\s+\*\s"
_COMMENTS = None, re.compile(_LONE), re.compile(rf"{_LONE}|(?<=\S)\s+\$")
# The fixed format's three names, in columns 5-12, 15-22 and 40-47.
_NAME_SPANS = (4, 12), (14, 22), (39, 47)
# Headers that could be taken for data, which need not be indented.
_UNSUPPORTED = {"QSECTION", "QMATRIX", "QCMATRIX", "CSECTION", "CHANCE", "ICC", "DISTRIB", "NODES"}


class Section(NamedTuple):
    header: Line
    lines: list[Line]


class FileKind(NamedTuple):
    """The word of a file's first line, its sections, and whether it must end with ENDATA.

    With `spaced`, names are known to hold spaces, so the fixed format is tried first.
    """

    title: str
    keywords: Collection[str]
    needs_end: bool = True
    spaced: bool = False


class _Dialect(NamedTuple):
    fixed: bool
    comment: re.Pattern[str] | None

    def fields(self, text: str) -> list[str]:
        if self.comment and (found := self.comment.search(text)):
            text = text[: found.start()]
        if not self.fixed or "\t" in text or not text[:1].isspace():
            return text.split()
        fields = []
        done = 0
        for start, end in _NAME_SPANS:
            if not (text[start - 1 : start] + text[end : end + 2]).strip():
                fields += [*text[done:start].split(), text[start:end].strip()]
                done = end
        return [field for field in (*fields, *text[done:].split()) if field]


def parse(
    path: Path, kind: FileKind, interpret: Callable[[list[Section]], _T], notices: list[str]
) -> _T:
    """interpret(the file's sections). What the user should know is added to `notices`."""
    texts = read_text(path)
    formats = kind.spaced, not kind.spaced
    dialect, *others = (_Dialect(*pair) for pair in itertools.product(formats, _COMMENTS))
    errors = []
    while True:
        noted: list[str] = []
        split = (Line(path, at, dialect.fields(text), noted) for at, text in texts.items())
        try:
            result = interpret(_sections(path, [x for x in split if x.fields], texts, kind))
        except LineError as error:
            errors.append(error)
            text = texts.get(error.position, "")
            while others and others[0].fields(text) == dialect.fields(text):
                others.pop(0)
            if not others:
                # The reading that got furthest is likeliest to be the intended one.
                raise max(errors, key=lambda e: (e.position, not e.malformed)) from None
            dialect = others.pop(0)
        else:
            notices += noted + _doubtful_comments(path, texts, dialect)
            return result


def _doubtful_comments(path: Path, texts: dict[int, str], dialect: _Dialect) -> list[str]:
    """A warning of the first comment that could as well be a row and its value."""
    if dialect.comment is None:
        return []
    for position, text in texts.items():
        found = dialect.comment.search(text)
        words = text[found.start() :].split() if found else []
        if len(words) == 2 and len(words[0]) > 1 and is_number(words[1]):
            return [Line(path, position, [], []).locate(f"{' '.join(words)} is read as a comment.")]
    return []


def _sections(
    path: Path, lines: list[Line], texts: dict[int, str], kind: FileKind
) -> list[Section]:
    """Those between the optional title and ENDATA."""
    last = lines[-1] if lines else Line(path, 1, [], [])
    end = next((i for i, line in enumerate(lines) if line.keyword == "ENDATA"), len(lines))
    if end == len(lines):
        # A cut inside a line could turn one name into another.
        whole = len(last.fields) > 2 or texts.get(last.position, "").endswith(("\n", "\r"))
        if kind.needs_end or not whole:
            raise last.error("the file ends without ENDATA, so it is truncated or is not SMPS.")
    _review_notes(lines[end + 1 :], texts, kind)

    sections: list[Section] = []
    for line in lines[:end]:
        indented = texts[line.position][0].isspace()
        if not sections and line.keyword in (kind.title, "NAME"):
            continue
        if line.keyword in kind.keywords and (not sections or _is_header(line, indented)):
            sections.append(Section(line, []))
        elif sections and (indented or _may_be_data(line, sections[-1])):
            sections[-1].lines.append(line)
        else:
            raise line.error(
                f"the section {line.fields[0]!r:.40} is not supported. Expected one of "
                f"{', '.join(kind.keywords)}, or a data line inside one."
            )
    if not sections:
        raise last.error("the file has no sections.")
    return sections


def _is_header(line: Line, indented: bool) -> bool:
    """For a line that begins with a keyword, which may also be the name of a row or a column."""
    if len(line.fields) <= (1 if indented else 2):
        return True
    # Only the time file has data without numbers after a name, and these are its keywords.
    in_doubt = line.keyword in ("PERIODS", "ROWS", "COLUMNS")
    return not (in_doubt or any(map(is_number, line.fields)))


def _may_be_data(line: Line, section: Section) -> bool:
    """For a line that begins in column 1 with no known keyword."""
    if section.header.keyword.startswith("OBJ"):
        return not section.lines and len(section.header.fields) == 1
    return len(line.fields) > 1 and line.keyword not in _UNSUPPORTED


def _review_notes(notes: list[Line], texts: dict[int, str], kind: FileKind) -> None:
    """Text after ENDATA is ignored, but not silently if it may be part of the problem."""
    is_end = [" ".join(line.fields).upper() == "ENDATA" for line in notes]
    if any(after and not before for before, after in itertools.pairwise(is_end)):
        raise notes[0].error(
            "a second part after ENDATA, such as quadratic costs, is not supported."
        )
    for line in notes:
        like_data = texts[line.position][0].isspace() and is_number(line.fields[-1])
        if like_data or line.keyword in kind.keywords:
            line.notify("this looks like data, but it follows ENDATA and is ignored.")
            return
