"""A table that gives images their class, with any separator, title and order of columns."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.data.dataset import NO_LABEL
from onnx_musco.data.delimited import (
    CLASS_HEADINGS,
    INDEX_HEADINGS,
    counts_rows,
    heading,
    is_missing,
    number,
    plain,
    whole_number,
)
from onnx_musco.data.labels.matching import ImageIndex, warn_of_unlabelled
from onnx_musco.errors import InputError
from onnx_musco.events import warn
from onnx_musco.files import read_text

_MARKS = ("\t", ";", ",", "|")
LABEL_HEADINGS = set(map(heading, CLASS_HEADINGS))
_NAME_HEADING = re.compile(r"file|image|img|path|name")


@dataclass(frozen=True)
class Line:
    """`splits` has its cells under each separator that it could have."""

    number: int
    text: str
    splits: dict[str, list[str]]


def read_labels(path: Path, images: list[Path]) -> Array:
    return table_labels(path, read_lines(path), images)


def read_lines(path: Path) -> list[Line]:
    texts = enumerate(read_text(path).replace("\0", "").splitlines(), start=1)
    return [Line(line, text, _splits(text)) for line, text in texts if text.strip(" \t;,|")]


def _splits(text: str) -> dict[str, list[str]]:
    marks = [mark for mark in _MARKS if mark in text]
    try:
        splits = {m: next(csv.reader([text], delimiter=m, skipinitialspace=True)) for m in marks}
    except csv.Error:
        return {}
    splits |= {" ": text.split(), "last": text.rsplit(maxsplit=1), "first": text.split(maxsplit=1)}
    return {mark: list(map(plain, cells)) for mark, cells in splits.items()}


def table_labels(path: Path, lines: list[Line], images: list[Path]) -> Array:
    """Rows are told from titles and headers by whether they name one of the images."""
    index = ImageIndex(images)
    marks = {line.number: mark for line in lines if (mark := _naming_split(line, index))}
    if not marks:
        raise InputError(
            f"{path} names none of the images; write rows such as '{images[0].name},3'"
        )
    rows = {line.number: line.splits[marks[line.number]] for line in lines if line.number in marks}
    above = list(takewhile(lambda line: line.number not in rows, lines))
    usual_mark = Counter(marks.values()).most_common(1)[0][0]
    headings = _headings(above, usual_mark, list(rows.values()), index)
    if pairs := _names_and_only_numbers(list(rows.values()), headings, index):
        rows, headings = dict(zip(rows, pairs)), []
    name_column = _name_column(list(rows.values()), headings, index)
    label_column = _label_column(rows, headings, name_column, path)
    numbers, names = list(rows), _column(list(rows.values()), name_column)
    labels = np.full(len(images), NO_LABEL)
    assigned = index.assign(names)
    for position, image in sorted((p, image) for image, ps in assigned.items() for p in ps):
        place, cells = f"{path}, line {numbers[position]}", rows[numbers[position]]
        if headings and any(cells[len(headings) :]) and label_column > name_column + 1:
            raise InputError(
                f"{place}, has more cells than the header; quote those that hold the separator"
            )
        label = _label(_column([cells], label_column)[0], place)
        if label != NO_LABEL and labels[image] not in (NO_LABEL, label):
            raise InputError(f"{place}, gives {images[image].name} a second label; keep one")
        labels[image] = max(label, labels[image])
    if np.all(labels == NO_LABEL):
        raise InputError(
            f"{path}, line {numbers[0]}, has no label; a label is a class index from 0"
        )
    warn_of_unlabelled(path, int(np.sum(labels != NO_LABEL)), len(images))
    used = {numbers[position] for positions in assigned.values() for position in positions}
    if strangers := [line.number for line in lines if line.number not in used and _is_row(line)]:
        warn(
            f"{path} has {len(strangers)} rows that name no image, the first on line {strangers[0]}"
        )
    return labels


def _naming_split(line: Line, index: ImageIndex) -> str | None:
    marks = sorted(line.splits, key=lambda mark: len(line.splits[mark]) < 2)
    return next((mark for mark in marks if any(map(index.find, line.splits[mark]))), None)


def _is_row(line: Line) -> bool:
    splits = line.splits.values()
    return any(len(cells) > 1 and whole_number(cells[-1]) is not None for cells in splits)


def _headings(above: list[Line], mark: str, rows: list[list[str]], index: ImageIndex) -> list[str]:
    """Those of the last line above the rows that is split as they are, and is not a title."""
    width = Counter(map(len, rows)).most_common(1)[0][0]
    splits = [line.splits[mark] for line in above if len(line.splits.get(mark, ())) > 1]
    lines = [[heading(cell) for cell in cells] for cells in reversed(splits)]
    if lines and len(lines[0]) == width - 1 and counts_rows(_column(rows, 0)):
        # R gives the column of row numbers no heading. A title's words are not quoted.
        quoted = mark in _MARKS or above[-1].text.startswith('"')
        lines[0] = ["", *lines[0]] if quoted and LABEL_HEADINGS.intersection(lines[0]) else lines[0]

    def heads_labels(headings: list[str]) -> bool:
        below = [cell for title, cell in zip(headings, rows[0]) if title in LABEL_HEADINGS]
        names_only = below and all(number(cell) is None and index.find(cell) for cell in below)
        return bool(LABEL_HEADINGS.intersection(headings)) and not names_only

    fitting = [each for each in lines if len(each) == width or mark in _MARKS]
    plain_header = [
        each for each in lines[:1] if len(each) == width and LABEL_HEADINGS.isdisjoint(each)
    ]
    known = [each for each in fitting if heads_labels(each)]
    return next(iter([each for each in known if len(each) >= width] or plain_header or known), [])


def _column(rows: list[list[str]], column: int) -> list[str]:
    return [cells[column] if column < len(cells) else "" for cells in rows]


def _names_and_only_numbers(
    rows: list[list[str]], headings: list[str], index: ImageIndex
) -> list[list[str]] | None:
    """A row's only whole number is its label, in whichever column a class's words push it.

    Not so if it tells the rows apart, or disagrees with the classes that a column names.
    """
    words = [[cell for cell in cells if number(cell) is None] for cells in rows]
    names = [list(filter(index.find, cells)) for cells in words]
    wholes = [[cell for cell in cells if whole_number(cell) is not None] for cells in rows]
    if any(len(found) != 1 for found in (*names, *wholes)):
        return None
    numbers = [whole for (whole,) in wholes]
    aligned = [(n, cells) for n, cells in zip(numbers, rows) if len(cells) == len(headings)]
    under_index = any(headings[cells.index(n)] in INDEX_HEADINGS for n, cells in aligned)
    if len(set(numbers)) == len(numbers) and (under_index or counts_rows(numbers)):
        return None
    for column in (i for i, title in enumerate(headings) if title in LABEL_HEADINGS):
        pairs = {(n, cells[column]) for n, cells in aligned if not index.find(cells[column])}
        if any(n != cell for n, cell in pairs) and not _are_names_of_classes(pairs):
            return None
    return [name + whole for name, whole in zip(names, wholes)]


def _are_names_of_classes(pairs: set[tuple[str, str]]) -> bool:
    """Whether several numbers and names go one to one."""
    worded = all(number(name) is None and not is_missing(name) for _, name in pairs)
    return worded and all(len(set(side)) == len(pairs) > 1 for side in zip(*pairs))


def _name_column(rows: list[list[str]], headings: list[str], index: ImageIndex) -> int:
    """A bare number can be an image's stem, an index and a label alike."""

    def evidence(column: int) -> tuple[bool, bool, bool, bool, int]:
        named = {cell for cell in set(_column(rows, column)) if index.find(cell)}
        title = headings[column] if column < len(headings) else "?"
        worded = any(number(cell) is None for cell in named)
        labels = title in LABEL_HEADINGS
        return (
            not labels and bool(named),
            worded,
            bool(_NAME_HEADING.search(title)),
            title != "",
            len(named),
        )

    return max(range(max(map(len, rows))), key=evidence)


def _label_column(
    rows: dict[int, list[str]], headings: list[str], name_column: int, path: Path
) -> int:
    """The header decides. Without one, there must be only one column that could be it."""
    table = list(rows.values())
    others = [
        column for column in range(max(*map(len, table), len(headings))) if column != name_column
    ]
    titles = dict(enumerate(headings))
    headed = [column for column in others if titles.get(column) in LABEL_HEADINGS]
    unindexed = [
        column
        for column in others
        if titles.get(column) not in INDEX_HEADINGS
        and not (column == 0 and len(others) > 1 and counts_rows(_column(table, 0)))
    ]
    candidates = headed or (unindexed if len(others) > 1 else others)
    numeric = [c for c in candidates if any(whole_number(x) is not None for x in _column(table, c))]
    if len(numeric) > 1 and headed:
        numeric = [column for column in numeric if titles[column] == "label"] or numeric
    if len(numeric) > 1 and not headed:
        # A column of confidences holds a 1.0 here and there.
        numeric = [c for c in numeric if not _has_fractions(_column(table, c))] or numeric
    if len(numeric) > 1:
        raise InputError(
            f"{path}, line {min(rows)}, has several numbers; head the right column 'label'"
        )
    filled = [column for column in candidates if any(_column(table, column))]
    return next(iter(numeric or filled), len(others) + 1)


def _has_fractions(cells: list[str]) -> bool:
    fractions = sum(number(cell) is not None and whole_number(cell) is None for cell in cells)
    return 2 * fractions > len(cells)


def _label(cell: str, place: str) -> int:
    label = whole_number(cell)
    if is_missing(cell):
        return NO_LABEL
    if label is None or label < 0:
        raise InputError(f"{place}, has {cell[:40]!r}; a label is a class index from 0")
    return label
