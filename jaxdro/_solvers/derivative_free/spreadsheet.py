"""Cells and numbers, from text as spreadsheets and editors save it."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Digits in groups of three, and a fraction after a mark of the other kind.
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_DECIMAL = re.compile(r"[+-]?\d*([.,])\d+(e[+-]?\d+)?")


def decode(data: bytes) -> str:
    """By its byte-order mark, or as UTF-8, or else as Windows writes western text."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")
    # A power cut can leave zeros at the end, and a DOS editor its end-of-file mark.
    return text.rstrip("\0\x1a")


def is_comment(line: str) -> bool:
    """Whether it starts with #, which a spreadsheet's error codes do too."""
    return re.match(r'[\s"]*#(?!N/A|[A-Z/0]+[!?]|#+\s*[,;\t])', line) is not None


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that say something. A line break within quotes becomes a space."""
    lines = enumerate(text.splitlines(), 1)
    for number, line in lines:
        while line.count('"') % 2 and not is_comment(line):
            _, rest = next(lines, (None, None))
            if rest is None:
                break
            line += " " + rest
        if re.search(r"\w", line) and not re.fullmatch(r"sep=.", line):
            yield number, line


def separator_of(header: str) -> str:
    """The most frequent one, or a space."""
    return max(";\t|,", key=header.strip().count) if re.search(r"[;\t|,]", header.strip()) else " "


def split(line: str, separator: str) -> list[str]:
    """The cells, without the empty ones at the end."""
    line = " ".join(line.split()) if separator == " " else line
    (cells,) = csv.reader([line], delimiter=separator, skipinitialspace=True)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def plain(cell: str) -> str:
    """In lower case, without quotes, and with ordinary digits, letters and signs."""
    return unicodedata.normalize("NFKC", cell).strip("\"' ").lower().replace("−", "-")


def word(cell: str) -> str:
    """`plain`, and without the colour codes, tags or punctuation around it."""
    return re.sub(r"\x1b\[[\d;]*m|<[^>]*>|&nbsp;|^[^\w<\x1b]+|\W+$", "", plain(cell))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those that some cell can only mean as one."""
    sure = (cell for cell in map(plain, cells) if not _AMBIGUOUS.fullmatch(cell))
    return {match[1] for cell in sure if (match := _DECIMAL.fullmatch(cell))}


def read_number(cell: str, marks: set[str]) -> float:
    """Raises `ValueError`, with the reason, unless it has one meaning beside these marks."""
    text = re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", plain(cell))
    if match := _AMBIGUOUS.fullmatch(text):
        if (marks or {"."}) != {match[1]}:
            whole = text.replace(match[1], "")
            raise ValueError(f"could be {whole} or a fraction. Write {whole}, or add a last 0")
    elif match := _GROUPED.fullmatch(text):
        text = f"{match[1].replace(match[2], '')}.{match[3] or 0}"
    try:
        return float(text.replace(",", ".").replace("_", "?"))
    except ValueError:
        raise ValueError("is not a number") from None
