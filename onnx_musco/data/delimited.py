"""Tables and numbers as people, scripts and spreadsheets save them."""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from onnx_musco.data.reading import read_lines
from onnx_musco.errors import InputError

CLASS_HEADINGS = (
    *("label", "labels", "label_id", "label_index", "label_idx"),
    *("class_id", "class_index", "class_idx", "class_number", "class"),
    *("target", "category_id", "category", "gold_label", "y"),
)
SCORE_HEADINGS = ("score", "similarity", "similarity_score", "relatedness_score", "sim")
INDEX_HEADINGS = ("", "id", "idx", "index", "unnamed0", "row")
_SEPARATORS = "\t;|,"
_SNIFFED_ROWS = 200
_MOST_TITLE_ROWS = 12
_LONGEST_HEADING = 2
_NEARLY_ALL = 0.8
_LONGEST_CELL = 2**24
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_FOOTER = re.compile(r"(grand )?total:?|sum|```", re.I)
_MISSING = {"", "-", "?", "na", "n/a", "#n/a", "<na>", "nan", "null"}


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Sheet:
    """Every row has the same number of cells. `headings` is empty if there is no header."""

    headings: list[str]
    rows: list[Row]

    def column(self, index: int) -> list[str]:
        return [row.cells[index] for row in self.rows]


def plain(cell: str) -> str:
    """Without the marks that keep a spreadsheet from changing it, or that nobody sees."""
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    return cell.strip().removeprefix("=").strip(" \"'\u200b\ufeff")


def heading(cell: str) -> str:
    """`Sentence 1` and `sentence_1` are the same heading."""
    return re.sub(r"[\W_]+", "", plain(cell).casefold())


def find_heading(headings: list[str], names: Collection[str]) -> int | None:
    """The column of the first of `names` that is there."""
    return next((headings.index(key) for key in map(heading, names) if key in headings), None)


def is_missing(cell: str) -> bool:
    return plain(cell).casefold() in _MISSING


def number(cell: str) -> float | None:
    cell = plain(cell)
    value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.inf
    return value if math.isfinite(value) else None


def whole_number(cell: str) -> int | None:
    value = number(cell)
    return int(value) if value is not None and value.is_integer() and abs(value) < 1e9 else None


def counts_rows(cells: list[str]) -> bool:
    """Whether the column is an index: 0, 1, 2 or 1, 2, 3 and so on."""
    values = [whole_number(cell) for cell in cells]
    return any(values == list(range(start, start + len(values))) for start in (0, 1))


def read_sheet(path: Path, known: Collection[str], limit: int, marks: str = _SEPARATORS) -> Sheet:
    """At most `limit` rows. A row with one of the `known` headings is the header."""
    keys = set(map(heading, known))
    mark = _separator(path, keys, marks)
    rows = _rows(path, mark, limit + _MOST_TITLE_ROWS)
    if rows[1:] and _FOOTER.fullmatch(rows[-1].cells[0]):
        rows.pop()
    if not rows:
        return Sheet([], [])
    start = _header_position(rows, keys)
    width = _usual_width(rows) if start is None else len(rows[start].cells)
    if start is None:
        # Titles have fewer cells than the rows below them.
        filled = [sum(map(bool, row.cells)) for row in rows[:_MOST_TITLE_ROWS]]
        rows = rows[next((i for i, count in enumerate(filled) if count > 1), 0) :]
        start = 0 if _heads_numbers(rows) else None
    headings: list[str] = []
    if start is not None:
        header = rows[start].cells
        headings = [heading(cell) for cell in _fitted(rows[start], width, path).cells]
        rows = [row for row in rows[start + 1 :] if row.cells != header]
    return Sheet(headings, [_fitted(row, width, path) for row in rows[:limit]])


def _separator(path: Path, keys: set[str], marks: str) -> str | None:
    """None if each line is one cell."""
    lines = list(islice(filter(str.strip, read_lines(path)), _SNIFFED_ROWS))
    tables = {mark: _sniffed(lines, mark) for mark in marks}
    for mark, rows in tables.items():
        start = _header_position(rows, keys)
        if start is not None and len(rows[start].cells) > 1:
            return mark
    if lines and heading(lines[0]) in keys:
        return None
    for mark, rows in tables.items():
        split = [len(row.cells) > 1 for row in rows]
        below_titles = split[split.index(True) :] if any(split[:3]) else split
        if sum(below_titles) > max(_NEARLY_ALL * len(below_titles), len(split) / 2):
            return mark
    return None


def _sniffed(lines: list[str], mark: str) -> list[Row]:
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    try:
        reader = csv.reader(lines, delimiter=mark, skipinitialspace=True)
        return [Row(0, cells) for cells in reader]
    except csv.Error:
        return []


def _rows(path: Path, mark: str | None, limit: int) -> list[Row]:
    """With tabs, or with no separator, quotation marks are often just part of the text."""
    if mark not in (None, "\t"):
        return list(islice(_quoted_rows(path, mark), limit))
    literal = list(islice(_literal_rows(path, mark), limit))
    try:
        quoted = list(islice(_quoted_rows(path, mark), limit))
    except InputError:
        return literal
    if mark and len({len(row.cells) for row in literal}) == 1:
        return quoted if [row.line for row in quoted] == [row.line for row in literal] else literal
    return quoted


def _literal_rows(path: Path, mark: str | None) -> Iterator[Row]:
    for line, text in enumerate(read_lines(path), start=1):
        if text.strip():
            yield Row(line, [cell.strip() for cell in (text.split(mark) if mark else [text])])


def _quoted_rows(path: Path, mark: str | None) -> Iterator[Row]:
    mark = mark or "\x1f"
    # Python's reader takes no spaces between a closing quote and the separator.
    padding = re.compile(rf'(?<=[^"]") +(?={re.escape(mark)}\s*(?:"|[\d.]+\s*$)|$)')
    lines = (padding.sub("", text) for text in read_lines(path))
    reader = csv.reader(lines, delimiter=mark, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield Row(line, [cell.strip() for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line}, has a quotation mark that does not enclose a whole cell; "
            "put the cell in quotes, and double those inside it"
        ) from error


def _header_position(rows: list[Row], keys: set[str]) -> int | None:
    """Among the first rows, the one with the most known headings and no number."""
    top = rows[:_MOST_TITLE_ROWS]
    hits = [len(keys.intersection(map(heading, row.cells))) for row in top]
    numbers = [any(number(cell) is not None for cell in row.cells) for row in top]
    for position, row in enumerate(top):
        like_data = position and len(top[0].cells) == len(row.cells) and all(top[0].cells)
        if hits[position] == max(hits) > 0 and not numbers[position]:
            return None if like_data and hits[position] == 1 else position
    return None


def _usual_width(rows: list[Row]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def _heads_numbers(rows: list[Row]) -> bool:
    """Whether the first row has no sentence, and a word above a column of numbers."""
    if any(len(cell.split()) > _LONGEST_HEADING for cell in rows[0].cells):
        return False
    columns = zip(*(row.cells for row in rows[:_SNIFFED_ROWS]))
    return any(
        below
        and number(first) is None
        and not is_missing(first)
        and all(number(cell) is not None for cell in below)
        for first, *below in columns
    )


def _fitted(row: Row, width: int, path: Path) -> Row:
    if any(row.cells[width:]):
        raise InputError(
            f"{path}, line {row.line}, has {len(row.cells)} cells where the table has {width}; "
            "put quotes around a cell that holds the separator"
        )
    return Row(row.line, (row.cells + [""] * width)[:width])
