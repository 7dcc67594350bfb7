"""The reader for tables of offset against dBc/Hz: CSV files, data-sheet pastes and analyser exports."""

import csv
import itertools
import os
import re
from typing import NoReturn

from .._text import quoted, read_lines

MAX_BYTES = 8 << 20
MAX_LINE = 10_000
MAX_LEVEL_DB = 100

_NO_VALUE = re.compile(r"#(?:DIV/0!|N/A|NAME\?|NUM!|REF!|VALUE!)|^[+-]?(?:nan|inf(?:inity)?|n/a)\b", re.I)
_COMMENT = re.compile(r"[#%!]|//")
_CELL = re.compile(
    r"([+-]?\d[\d.,' ]*?|[+-]?[.,]\d+)(e[+-]?\d{1,3})? ?([kmg]?hz|[kmg]|dbc?(?:/hz)?)?", re.I | re.A
)
_PER_HZ = re.compile(r"(?:d ?bc?|rad\S?\S?)[ _]*(?:/|per)?[ _]*(?:1 ?)?hz", re.I)
_UNIT = re.compile(r"(?:(?<![a-zA-Z])(?i:(?:([kmg])(?:ilo|ega|iga)?[ -]?)?h(?:ert)?z)|([kKMG])Hz)(?![a-z])")
_QUANTITY = re.compile(r"(?<![a-z/])\d")
_LEVEL = re.compile(r"dbc|db/hz|l\(f\)|noise|level|psd", re.I)
_OFFSET = re.compile(r"offset|freq|hz", re.I)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{}\d{{3}})+"

Row = tuple[int, list[str]]


def read_mask(path: str | os.PathLike[str]) -> tuple[list[float], list[float]]:
    """The offsets in Hz and the levels in dBc/Hz, in the file's order."""
    return _Reader(path).read()


def _cells(text: str) -> list[str]:
    """Split at the strongest separator that the line has."""
    separator = next((mark for mark in ";\t|" if mark in text), None)
    if separator is None:
        words = re.sub(r"(?i)(?<=\d) +(?=[kmg]?hz|db|[kmg]\b)", "", text).split()
        if len(words) > 1 and all(_CELL.fullmatch(word) and word.strip(",") == word for word in words):
            return words
    cells = next(csv.reader([text], delimiter=separator or ",", skipinitialspace=True), [])
    return [cell.strip().strip("'") for cell in cells if cell.strip()]


def _without_remarks(cells: list[str]) -> list[str]:
    """Drop the words after a row's numbers, unless they could give its unit."""
    numbers = list(itertools.takewhile(_CELL.fullmatch, cells))
    words = cells[len(numbers) :]
    is_row = len(numbers) > 1 and any(cell.startswith("-") for cell in numbers)
    harmless = not any(_CELL.fullmatch(word) or _UNIT.fullmatch(word) for word in words)
    return numbers if is_row and harmless else cells


def _is_header(text: str) -> bool:
    names = _cells(text)
    named = len(names) > 1 and _LEVEL.search(text) and _OFFSET.search(_PER_HZ.sub("", text))
    return bool(named) and not any(map(_CELL.fullmatch, names))


class _Reader:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = path
        self.preamble: list[str] = []
        self.rows: list[Row] = []
        self.commas_free = False  # whether a comma or a dot could be meant either way
        stray: Row | None = None
        for line, full in read_lines(path, MAX_BYTES):
            if len(full) > MAX_LINE:
                self.fail(line, f"the line is longer than the limit of {MAX_LINE} characters")
            text = _COMMENT.split(full, 1)[0].strip()
            if (gap := _NO_VALUE.match(full)) and re.search(r"\d", full[gap.end() :]):
                self.fail(line, f"{quoted(gap[0])} is not a number")
            cells = _without_remarks(_cells(text))
            numeric = [bool(_CELL.fullmatch(cell)) for cell in cells]
            if len(cells) > 1 and all(numeric):
                if stray:
                    self.fail(
                        stray[0], f"text inside the table, {quoted(stray[1][0])}; a file may hold one trace"
                    )
                self.rows.append((line, cells))
                self.commas_free |= ";" in text
            elif self._looks_like_data(text, cells, numeric):
                fault = (
                    f"{quoted(cells[numeric.index(False)])} is not a number"
                    if False in numeric
                    else "a value is missing"
                )
                self.fail(line, fault)
            elif not self.rows:
                self.preamble.append(full.lstrip("#%!/ "))
            elif cells and not stray:
                stray = line, [text]

    def _looks_like_data(self, text: str, cells: list[str], numeric: list[bool]) -> bool:
        if not cells:
            return False
        has_level = numeric[-1] and cells[-1].startswith("-")
        starts_so = bool(re.match(r"[+-]?\d", cells[0])) and not re.search(r"[a-zA-Z]{4}", text)
        if self.rows:
            return starts_so or numeric[0] or has_level
        if len(cells) == 1:
            return has_level
        # An analyser's settings, such as its carrier power, end in a level too, but come before the header.
        return (starts_so and any(numeric)) or (has_level and any(map(_is_header, self.preamble[-1:])))

    def fail(self, line: int, fault: str) -> NoReturn:
        raise ValueError(f"{self.path}, line {line}: {fault}")

    def read(self) -> tuple[list[float], list[float]]:
        if not self.rows:
            raise ValueError(f"{self.path}: no rows of offset and dBc/Hz found")
        width = len(self.rows[0][1])
        for line, cells in self.rows:
            if len(cells) != width:
                self.fail(line, f"{len(cells)} values, where line {self.rows[0][0]} has {width}")
        offset, level = self._columns(width)
        mark, unit = self._decimal_mark(offset, level), self._unit()
        points: dict[float, tuple[float, int]] = {}
        for line, cells in self.rows:
            hertz, decibels = (
                self._value(line, cells[offset], mark, unit),
                self._value(line, cells[level], mark, None),
            )
            if not 0 < hertz < 1e15:
                self.fail(line, f"the offset {quoted(cells[offset])} must be above zero, and below 1e15 Hz")
            if not -400 <= decibels <= MAX_LEVEL_DB:
                self.fail(line, f"the level {quoted(cells[level])} is outside -400 to {MAX_LEVEL_DB} dBc/Hz")
            if points.setdefault(hertz, (decibels, line))[0] != decibels:
                self.fail(line, f"line {points[hertz][1]} gives another level at the same offset")
        return list(points), [decibels for decibels, _ in points.values()]

    def _columns(self, width: int) -> tuple[int, int]:
        """The columns of the offset and the level: by the header's names, or else by their signs."""
        for text in reversed(self.preamble[-3:]):
            names = _cells(text) if re.search(r"[;\t|,]", text) else text.split()
            levels = [
                i for i, name in enumerate(names) if _LEVEL.search(name) and "offset" not in name.lower()
            ]
            offsets = [i for i, name in enumerate(names) if i not in levels and _OFFSET.search(name)]
            if width > 2 and len(names) == width and len(levels) == len(offsets) == 1:
                return offsets[0], levels[0]
        if width > 2:
            self.fail(
                self.rows[0][0],
                f"{width} columns, and no header that names one offset and one dBc/Hz column. "
                "Keep two columns; with decimal commas, separate them by semicolons",
            )
        negative = [any(cells[i].startswith("-") for _, cells in self.rows) for i in (0, 1)]
        return (1, 0) if negative == [True, False] else (0, 1)

    def _unit(self) -> float:
        """The unit nearest above the table. Lines with figures, such as the carrier's, do not count."""
        for text in reversed(self.preamble):
            for cell in re.split(r"[;\t|,]", _PER_HZ.sub("", text)):
                if (found := _UNIT.search(cell)) and not _QUANTITY.search(
                    text.lower().replace("trace ", "trace")
                ):
                    return _PREFIXES[(found[1] or found[2] or "").lower()]
        return 1.0

    def _decimal_mark(self, offset: int, level: int) -> str | None:
        """The decimal mark that some number gives away, if any does."""
        marks: dict[str, int] = {}
        for line, cells in self.rows:
            for column in (offset, level):
                digits, exponent, _ = self._parts(cells[column])
                found = re.findall(r"[.,]", digits)
                if len(found) > 1 and len(set(found)) == 1:
                    marks.setdefault("," if found[0] == "." else ".", line)
                elif found and (
                    column == level
                    or exponent
                    or not re.fullmatch(_GROUPED.format("[.,]"), digits)
                    or len(found) > 1
                ):
                    marks.setdefault(found[-1], line)
        if len(marks) > 1:
            self.fail(
                max(marks.values()),
                f"decimal points and decimal commas are mixed; see line {min(marks.values())}",
            )
        return next(iter(marks), None)

    @staticmethod
    def _parts(cell: str) -> tuple[str, str, str]:
        found = _CELL.fullmatch(cell)
        assert found
        return re.sub(r"[' ](?=\d{3})", "", found[1].strip()), found[2] or "", (found[3] or "").lower()

    def _value(self, line: int, cell: str, mark: str | None, unit: float | None) -> float:
        """A level if `unit` is None, and otherwise an offset in Hz."""
        digits, exponent, suffix = self._parts(cell)
        if mark is None and ("," in digits or ("." in digits and self.commas_free)):
            self.fail(
                line,
                f"{quoted(cell)} could have a decimal mark or a thousands separator; write it without either",
            )
        whole, point, fraction = digits.partition(mark or ".")
        separator = "." if mark == "," else ","
        if re.fullmatch(_GROUPED.format(re.escape(separator)), whole):
            whole = whole.replace(separator, "")
        if suffix and suffix.startswith("db") != (unit is None):
            self.fail(
                line, f"{quoted(cell)} is not {'a level in dBc/Hz' if unit is None else 'an offset in Hz'}"
            )
        try:
            value = float(whole + "." * bool(point) + fraction + exponent)
        except ValueError:
            self.fail(line, f"{quoted(cell)} is not a number")
        return (
            value
            if unit is None
            else float(f"{value * (_PREFIXES[suffix.removesuffix('hz')] if suffix else unit):.15g}")
        )
