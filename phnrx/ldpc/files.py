"""Readers for parity-check files: MacKay's alist and AFF3CT's .qc."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from typing import NoReturn

import numpy as np
import scipy

from .._text import quoted, read_lines
from .standards import lift

MAX_COLUMNS = 1 << 18
MAX_EDGES = 1 << 22
MAX_BYTES = 64 << 20

_COMMENT = re.compile(r"#|%|//")
_SEPARATOR = re.compile(r"[\s,;\"]+")
_INTEGER = re.compile(r"([+-]?[0-9]{1,18})(?:\.0*)?")


def check_size(rows: int, columns: int, edges: int) -> None:
    """Refuse a matrix past the limits, before anything of its size is allocated."""
    if max(rows, columns) > MAX_COLUMNS:
        raise ValueError(f"a matrix of {rows} x {columns} is past the limit of {MAX_COLUMNS} rows or columns")
    if edges > MAX_EDGES:
        raise ValueError(f"a matrix with {edges} ones is past the limit of {MAX_EDGES}")


class _Numbers:
    """The integers of a file, read in order, with the line that each came from."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = path
        self.line = 1
        self._lines = self._parse(read_lines(path, MAX_BYTES))
        self.header = next(self._lines, [])
        self._values = (value for values in self._lines for value in values)

    def _parse(self, lines: list[tuple[int, str]]) -> Iterator[list[int]]:
        started = False
        for self.line, text in lines:
            words = [word for word in _SEPARATOR.split(_COMMENT.split(text, 1)[0]) if word]
            matches = [_INTEGER.fullmatch(word) for word in words]
            if words and all(matches):
                started = True
                yield [int(match[1]) for match in matches if match]
            elif words and started:  # before the header, text is a title
                self.fail(f"{quoted(words[matches.index(None)])} is not a whole number")

    def fail(self, fault: str) -> NoReturn:
        raise ValueError(f"{self.path}, line {self.line}: {fault}") from None

    def limit(self, rows: int, columns: int, edges: int) -> None:
        if min(rows, columns) < 1:
            self.fail("the sizes in the header must be at least 1")
        try:
            check_size(rows, columns, edges)
        except ValueError as error:
            self.fail(str(error))

    def take(self, count: int, what: str, low: int, high: int, padded: bool = False) -> list[int]:
        """The next `count` numbers, each in [low, high]. If `padded`, zeros are skipped."""
        values: list[int] = []
        while len(values) < count:
            value = self.next(padded)
            if value is None:
                self.fail(f"the file ends inside {what}")
            if not low <= value <= high:
                self.fail(f"{value} in {what} is outside {low} to {high}")
            values.append(value)
        return values

    def next(self, padded: bool = False) -> int | None:
        return next((value for value in self._values if value or not padded), None)


def read_matrix(path: str | os.PathLike[str]) -> tuple[scipy.sparse.csr_array, np.ndarray | None]:
    """A file's matrix, and the columns that are sent if it names them."""
    numbers = _Numbers(path)
    if len(numbers.header) == 2:
        return _read_alist(numbers), None
    if len(numbers.header) == 3:
        return _read_qc(numbers)
    numbers.fail("expected a header of 'columns rows' (alist) or 'columns rows z' (.qc) on a line of its own")


def _read_alist(numbers: _Numbers) -> scipy.sparse.csr_array:
    columns, rows = numbers.header
    numbers.limit(rows, columns, 0)
    if rows > columns:
        numbers.fail(f"the header gives {columns} columns and {rows} rows; is the matrix transposed?")
    largest = numbers.take(2, "the largest degrees", 0, columns)
    column_degrees = numbers.take(columns, "the column degrees", 0, min(rows, largest[0]))
    row_degrees = numbers.take(rows, "the row degrees", 0, largest[1])
    numbers.limit(rows, columns, edges := sum(column_degrees))
    if edges != sum(row_degrees):
        numbers.fail(f"the column degrees add up to {edges}, but the row degrees to {sum(row_degrees)}")

    def entries(what: str, degree: int, high: int) -> list[int]:
        found = numbers.take(degree, f"the list of {what}", 1, high, padded=True)
        if len(set(found)) < degree:
            numbers.fail(f"the list of {what} has an entry twice")
        return found

    in_row: list[list[int]] = [[] for _ in range(rows)]
    for column, degree in enumerate(column_degrees, 1):
        for row in entries(f"column {column}", degree, rows):
            in_row[row - 1].append(column)
    for row, degree in enumerate(row_degrees, 1):
        if sorted(entries(f"row {row}", degree, columns)) != in_row[row - 1]:
            numbers.fail(f"the list of row {row} disagrees with the lists of the columns")
    if numbers.next(padded=True) is not None:
        numbers.fail("there are numbers after the last row's list")
    indices = np.array([column - 1 for found in in_row for column in found], np.int64)
    return scipy.sparse.csr_array(
        (np.ones(edges, np.int8), indices, np.cumsum([0, *row_degrees])), shape=(rows, columns)
    )


def _read_qc(numbers: _Numbers) -> tuple[scipy.sparse.csr_array, np.ndarray | None]:
    columns, rows, z = numbers.header
    numbers.limit(rows, columns, 0)
    numbers.limit(rows * z, columns * z, 0)
    base = np.array([numbers.take(columns, f"block row {row + 1}", -1, MAX_COLUMNS) for row in range(rows)])
    numbers.limit(rows * z, columns * z, z * int((base >= 0).sum()))
    if (first := numbers.next()) is None:
        return lift(base, z), None
    what = "the line that marks block columns as sent (1) or unsent (0)"
    if first not in (0, 1):
        numbers.fail(f"{first} in {what} is outside 0 to 1")
    pattern = [first, *numbers.take(columns - 1, what, 0, 1)]
    if numbers.next() is not None:
        numbers.fail(f"there are numbers after {what}")
    return lift(base, z), np.flatnonzero(np.repeat(pattern, z))
