"""Read a delimited table: find its separator, its header, and the rows below its titles."""

import csv
import re
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TypeVar

from onnx_musco.data.cells import (
    INDEX_HEADINGS,
    LABEL_HEADINGS,
    counts_rows,
    heading,
    is_missing,
    is_number,
    listed,
    plain,
)
from onnx_musco.data.reading import LONGEST_LINE, filled_lines, read_lines
from onnx_musco.errors import InputError
from onnx_musco.events import warn
from onnx_musco.files import require_text_size

_SEPARATORS = ("\t", ";", "|", ",")
_SNIFFED_ROWS = 200
_MOST_TITLE_ROWS = 12
_MOST_COLUMNS = 4096
_LONGEST_HEADING = 2
_NEARLY_ALL = 0.8
_FOOTER = re.compile(r"(grand )?total:?|sum|```", re.I)
Value = TypeVar("Value")
IsKey = Callable[[str], object]


@dataclass(frozen=True, eq=False)
class Row:
    line: int
    cells: list[str]

    def cell(self, column: int | None) -> str:
        """Empty if the row has no such column."""
        return "" if column is None or column >= len(self.cells) else self.cells[column]


@dataclass(frozen=True)
class Sheet:
    """A table's rows, and its headings in the spelling of `heading`, if it has a header."""

    path: Path
    headings: list[str]
    rows: list[Row]

    def columns(self) -> dict[int, list[str]]:
        """The cells of each column that has a heading or any content."""
        width = max([len(self.headings), *(len(row.cells) for row in self.rows)])
        every = {column: [row.cell(column) for row in self.rows] for column in range(width)}
        return {
            column: cells for column, cells in every.items() if self.title(column) or any(cells)
        }

    def title(self, column: int) -> str | None:
        return self.headings[column] if column < len(self.headings) else None

    def find(self, names: Iterable[str]) -> int | None:
        """The column under the first of these headings that is there."""
        return next((self.headings.index(name) for name in names if name in self.headings), None)

    def is_index(self, column: int) -> bool:
        counts = column == 0 and self.rows and counts_rows([row.cell(0) for row in self.rows])
        return bool(counts) or self.title(column) in INDEX_HEADINGS


def read_sheet(
    path: Path,
    known: Collection[str],
    limit: int = sys.maxsize - _MOST_TITLE_ROWS,
    marks: Sequence[str] = _SEPARATORS,
    is_key: IsKey | None = None,
) -> Sheet:
    """At most `limit` rows. A row with one of the `known` headings is the header.

    Where each row has a cell that `is_key`, such as an image's name, that cell shows how its line
    is split. Such rows may be split at spaces too, and may differ in length.
    """
    if is_key:
        rows, header = _keyed_rows(path, known, is_key)
        width = sys.maxsize
    else:
        rows, header = _regular_rows(path, known, limit + _MOST_TITLE_ROWS, marks)
        width = len(header.cells) if header else _usual(len(row.cells) for row in rows) or 0
    if wide := next((row for row in rows if len(row.cells) > _MOST_COLUMNS), None):
        raise InputError(
            f"{path}, line {wide.line}, is above the limit of {_MOST_COLUMNS:,} cells; "
            "keep only the columns of samples and labels"
        )
    if header:
        rows = [row for row in rows if row.line > header.line and row.cells != header.cells]
    if long := next((row for row in rows[:limit] if any(row.cells[width:])), None):
        raise InputError(
            f"{path}, line {long.line}, has {len(long.cells)} cells where the table has {width}; "
            "put quotes around a cell that holds the separator"
        )
    return Sheet(path, list(map(heading, header.cells)) if header else [], rows[:limit])


def splits(text: str) -> dict[str, list[str]]:
    """A line's cells under each separator that it could have, the likeliest first."""
    found = {m: cells for m in "\t;,|" if m in text for cells in _leniently_split([text], m)}
    found |= {" ": text.split(), "last": text.rsplit(maxsplit=1), "first": text.split(maxsplit=1)}
    return {mark: list(map(plain, cells)) for mark, cells in found.items()}


def _keyed_rows(path: Path, known: Collection[str], is_key: IsKey) -> tuple[list[Row], Row | None]:
    """The rows, and the header among them. A line without a key is split as most others are."""
    require_text_size(path)
    texts, marks = dict(filled_lines(path)), {}
    lines = {line: splits(text) for line, text in texts.items()}
    for line, ways in lines.items():
        if keyed := [mark for mark, cells in ways.items() if any(map(is_key, cells))]:
            marks[line] = min(keyed, key=lambda mark: len(ways[mark]) < 2)
    if (mark := _usual(marks.values())) is None:
        return [], None
    rows = [Row(line, ways.get(marks.get(line, mark), [])) for line, ways in lines.items()]
    # A title can hold a key by chance, as "Set 2" does, so the body starts at the first usual row.
    forms = {
        row: (marks[row.line], *("number" if is_number(c) else bool(is_key(c)) for c in row.cells))
        for row in rows
        if row.line in marks
    }
    usual = _usual(forms.values())
    first = next(row for row, form in forms.items() if form == usual)
    above = [row for row in rows if row.line < first.line and row not in forms and row.cells[1:]]
    if not above:
        return rows, None
    last, width = above[-1], len(first.cells)
    # R gives the column of row numbers no heading. A title's words are not quoted.
    quoted = mark in _SEPARATORS or texts[last.line].startswith('"')
    numbered = counts_rows([r.cells[0] for r in rows if r.line > last.line and r in forms])
    if quoted and numbered and len(last.cells) == width - 1 and _known_columns(last.cells, known):
        last.cells.insert(0, "")

    def fitness(row: Row) -> int:
        """As a header: 0 if it cannot be one."""
        below = [first.cell(column) for column in _known_columns(row.cells, known)]
        if not below:
            return 2 * (
                row is last and len(row.cells) == width and not any(map(is_number, row.cells))
            )
        # "My labels" is a title if its second word stands above the keys.
        above_keys = all(is_key(cell) and not is_number(cell) for cell in below)
        if above_keys or (len(row.cells) != width and mark not in _SEPARATORS):
            return 0
        return 3 if len(row.cells) >= width else 1

    return rows, max(filter(fitness, reversed(above)), key=fitness, default=None)


def _regular_rows(
    path: Path, known: Collection[str], limit: int, marks: Sequence[str]
) -> tuple[list[Row], Row | None]:
    """The rows of a table with one separator, and the header among them."""
    rows = _rows(path, _separator(path, known, marks), limit)
    if rows[1:] and _FOOTER.fullmatch(rows[-1].cells[0]):
        rows.pop()
    if (start := _header_position([row.cells for row in rows[:_SNIFFED_ROWS]], known)) is not None:
        return rows, rows[start]
    filled = [sum(map(bool, row.cells)) for row in rows[:_MOST_TITLE_ROWS]]
    start = next((i for i, count in enumerate(filled) if count > 1), 0)
    top, body = rows[:start], rows[start:]
    if body and _heads_numbers(body):
        return body, body[0]
    # A row that fills one cell is a title, or a sample whose label is empty.
    titles = [row for row in top if len(row.cells) == 1 or _has_word_above_numbers([row, *body])]
    if titles:
        warn(
            f"{path}, line {titles[0].line}, is skipped as a title; "
            "if it is a sample, give it as many cells as the other rows"
        )
    return [row for row in rows if row not in titles], None


def _separator(path: Path, known: Collection[str], marks: Sequence[str]) -> str | None:
    """None if each line is one cell."""
    lines = [text for _, text in islice(filled_lines(path), _SNIFFED_ROWS)]
    tables = {mark: _leniently_split(lines, mark) for mark in marks}
    for mark, rows in tables.items():
        start = _header_position(rows, known)
        if start is not None and len(rows[start]) > 1:
            return mark
    if lines and heading(lines[0]) in known:
        return None
    for mark, rows in tables.items():
        split = [len(cells) > 1 for cells in rows]
        below_titles = split[split.index(True) :] if any(split[:3]) else split
        if sum(below_titles) > max(_NEARLY_ALL * len(below_titles), len(split) / 2):
            return mark
    return None


def _leniently_split(lines: list[str], mark: str) -> list[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
    try:
        return list(csv.reader(lines, delimiter=mark, skipinitialspace=True))
    except csv.Error:
        return []


def _rows(path: Path, mark: str | None, limit: int) -> list[Row]:
    """With tabs, or with no separator, quotation marks are often just part of the text."""
    if mark not in (None, "\t"):
        return list(islice(_quoted_rows(path, mark), limit))
    literal = [
        Row(line, [cell.strip() for cell in (text.split(mark) if mark else [text])])
        for line, text in islice(filled_lines(path), limit)
    ]
    try:
        quoted = list(islice(_quoted_rows(path, mark), limit))
    except InputError:
        return literal
    if mark and len({len(row.cells) for row in literal}) == 1:
        return quoted if [row.line for row in quoted] == [row.line for row in literal] else literal
    return quoted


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


def _header_position(rows: list[list[str]], known: Collection[str]) -> int | None:
    """Among the first rows, the one with the most known headings and no number."""

    def count_headings(row: list[str]) -> int:
        """A word is a value, as "positive" can be, if its column has it or its like again."""
        columns = {
            i: [other[i] for other in rows if other != row and i < len(other)]
            for i in _known_columns(row, known)
        }
        return sum(
            row[i] not in cells and (heading(row[i]) in LABEL_HEADINGS or not _are_classes(cells))
            for i, cells in columns.items()
        )

    hits = list(map(count_headings, rows[:_MOST_TITLE_ROWS]))
    for position, (row, count) in enumerate(zip(rows, hits)):
        like_data = position and len(rows[0]) == len(row) and all(rows[0])
        if count == max(hits) > 0 and not any(map(is_number, row)):
            return None if like_data and count == 1 else position
    return None


def _are_classes(cells: list[str]) -> bool:
    """Whether they are a few single words, over and over."""
    return all(cell.strip().isalpha() for cell in cells) and 0 < 4 * len(set(cells)) <= len(cells)


def _known_columns(cells: list[str], known: Collection[str]) -> list[int]:
    return [column for column, cell in enumerate(cells[:_MOST_COLUMNS]) if heading(cell) in known]


def _heads_numbers(rows: list[Row]) -> bool:
    """Whether the first row has no sentence, and a word above a column of numbers."""
    is_short = all(len(cell.split()) <= _LONGEST_HEADING for cell in rows[0].cells)
    return is_short and _has_word_above_numbers(rows)


def _has_word_above_numbers(rows: list[Row]) -> bool:
    return any(
        below and not (_are_numbers(first) or is_missing(first)) and all(map(is_number, below))
        for first, *below in zip(*(row.cells for row in rows[:_SNIFFED_ROWS]))
    )


def _are_numbers(cell: str) -> bool:
    return all(map(is_number, listed(cell)))


def _usual(values: Iterable[Value]) -> Value | None:
    return next((value for value, _ in Counter(values).most_common(1)), None)
