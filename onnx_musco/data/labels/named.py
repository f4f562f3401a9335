"""Labels from a table whose rows name their images, in any order of rows and columns."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.data.cells import (
    CLASS_HEADINGS,
    CLASS_NAME_HEADINGS,
    INDEX_HEADINGS,
    ClassIndex,
    counts_rows,
    is_missing,
    is_number,
    whole_number,
)
from onnx_musco.data.dataset import NO_LABEL
from onnx_musco.data.labels.matching import ImageIndex, warn_of_unlabelled
from onnx_musco.data.reading import absolute
from onnx_musco.data.sheet import Row, Sheet, read_sheet
from onnx_musco.errors import InputError
from onnx_musco.events import warn

_NAME_HEADING = re.compile(r"file|image|img|path|name")


def table_beside(folder: Path) -> Path | None:
    stem = absolute(folder)
    names = (f"{stem.name}{mark}labels.{s}" for mark in "-_" for s in ("csv", "tsv", "txt"))
    return next(filter(Path.is_file, (stem.parent / name for name in names)), None)


def read_labels(path: Path, images: list[Path], classes: ClassIndex) -> Array:
    """(images,): each one's class, or `NO_LABEL`."""
    index = ImageIndex(images)
    table = read_sheet(path, CLASS_HEADINGS, is_key=index.find)
    # The 2 in a title or in another image's row names 0002.png too, but less closely than its own.
    cells = [(row, cell) for row in table.rows for cell in row.cells]
    closest = {cells[p][0] for ps in index.assign([c for _, c in cells]).values() for p in ps}
    sheet = replace(table, rows=[row for row in table.rows if row in closest])
    if not sheet.rows:
        raise InputError(
            f"{path} names none of the images; write rows such as '{images[0].name},3'"
        )
    sheet = _by_class_names(sheet, index, classes) or _names_and_only_numbers(sheet, index) or sheet
    name_column = name_column_of(sheet, index)
    assigned = index.assign([row.cell(name_column) for row in sheet.rows])
    named = {sheet.rows[p]: i for p, i in sorted((p, i) for i, ps in assigned.items() for p in ps)}
    body = [row for row in sheet.rows if row in named or _worded_names(row.cells, index)]
    label_column = _label_column(replace(sheet, rows=body), name_column, table)
    shiftable = sheet.headings and (label_column or 0) > name_column + 1
    labels = np.full(len(images), NO_LABEL)
    for row, image in named.items():
        place = f"{path}, line {row.line}"
        if shiftable and any(row.cells[len(sheet.headings) :]):
            raise InputError(
                f"{place}, has more cells than the header; quote those that hold the separator"
            )
        label = _label(row.cell(label_column), place, classes)
        if label != NO_LABEL and labels[image] not in (NO_LABEL, label):
            raise InputError(f"{place}, gives {images[image].name} a second label; keep one")
        labels[image] = max(label, labels[image])
    if np.all(labels == NO_LABEL):
        raise InputError(
            f"{path}, line {sheet.rows[0].line}, has no label; a label is a class index from 0"
        )
    warn_of_unlabelled(path, int(np.sum(labels != NO_LABEL)), len(images))
    used = {row.line for row in named}
    if others := [r.line for r in table.rows if r.line not in used and _ends_in_label(r.cells)]:
        warn(f"{path} has {len(others)} rows that name no image, the first on line {others[0]}")
    return labels


def _wholes(cells: list[str]) -> list[str]:
    return [cell for cell in cells if whole_number(cell) is not None]


def _ends_in_label(cells: list[str]) -> bool:
    filled = list(filter(None, cells))
    return len(filled) > 1 and whole_number(filled[-1]) is not None


def _worded_names(cells: list[str], index: ImageIndex) -> list[str]:
    return [cell for cell in cells if index.find(cell) and not is_number(cell)]


def _by_class_names(sheet: Sheet, index: ImageIndex, classes: ClassIndex) -> Sheet | None:
    """A column of the model's class names settles the labels, however the table numbers them."""
    titles, images = (*CLASS_HEADINGS, *CLASS_NAME_HEADINGS), name_column_of(sheet, index)
    rows = [row for row in sheet.rows if row.cells[1:] and index.find(row.cell(images))]
    for column, cells in replace(sheet, rows=rows).columns().items():
        allowed = sheet.title(column) in titles or sheet.find(titles) is None
        if column != images and allowed and classes.names_all(cells):
            numbers = ("" if is_missing(cell) else str(classes.find(cell)) for cell in cells)
            numbered = [Row(row.line, [row.cell(images), n]) for row, n in zip(rows, numbers)]
            return Sheet(sheet.path, ["file", "label"], numbered)
    return None


def _names_and_only_numbers(sheet: Sheet, index: ImageIndex) -> Sheet | None:
    """A row's only whole number is its label, in whichever column a class's words push it.

    Not so if it tells the rows apart, or disagrees with the classes that a column names.
    """
    rows, headings = [row.cells for row in sheet.rows], sheet.headings
    names = [_worded_names(cells, index) for cells in rows]
    wholes = list(map(_wholes, rows))
    if any(len(found) != 1 for found in (*names, *wholes)):
        return None
    numbers = [whole for (whole,) in wholes]
    aligned = [(n, cells) for n, cells in zip(numbers, rows) if len(cells) == len(headings)]
    under_index = any(headings[cells.index(n)] in INDEX_HEADINGS for n, cells in aligned)
    if len(set(numbers)) == len(numbers) and (under_index or counts_rows(numbers)):
        return None
    for column in (i for i, title in enumerate(headings) if title in CLASS_HEADINGS):
        pairs = {(n, cells[column]) for n, cells in aligned if not index.find(cells[column])}
        if any(n != cell for n, cell in pairs) and not _are_names_of_classes(pairs):
            return None
    return Sheet(sheet.path, [], [Row(r.line, a + b) for r, a, b in zip(sheet.rows, names, wholes)])


def _are_names_of_classes(pairs: set[tuple[str, str]]) -> bool:
    """Whether several numbers and names go one to one."""
    worded = not any(is_number(name) or is_missing(name) for _, name in pairs)
    return worded and all(len(set(side)) == len(pairs) > 1 for side in zip(*pairs))


def name_column_of(sheet: Sheet, index: ImageIndex) -> int:
    """A bare number can be an image's stem, an index and a label alike."""
    columns = sheet.columns()

    def evidence(column: int) -> tuple[bool, bool, bool, bool, int]:
        named, title = set(filter(index.find, columns[column])), sheet.title(column)
        return (
            bool(named) and title not in CLASS_HEADINGS,
            not all(map(is_number, named)),
            bool(_NAME_HEADING.search(title or "")),
            title != "",
            len(named),
        )

    return max(columns, key=evidence)


def _label_column(sheet: Sheet, name_column: int, table: Sheet) -> int | None:
    """The header decides. Without one, there must be only one column that could be it."""
    columns = {c: cells for c, cells in sheet.columns().items() if c != name_column}
    headed = [column for column in columns if sheet.title(column) in CLASS_HEADINGS]
    # The rows of other images are numbered too.
    peers = replace(sheet, rows=[r for r in table.rows if r.cells[1:] and is_number(r.cells[0])])
    unindexed = [c for c in columns if not (sheet.is_index(c) or peers.is_index(c))]
    candidates = headed or (unindexed if len(columns) > 1 else list(columns))
    numeric = [column for column in candidates if _wholes(columns[column])]
    if headed:
        numeric = [column for column in numeric if sheet.title(column) == "label"] or numeric
    else:
        # A column of confidences holds a 1.0 here and there.
        numeric = [column for column in numeric if not _has_fractions(columns[column])] or numeric
    if len(numeric) > 1:
        raise InputError(
            f"{sheet.path}, line {sheet.rows[0].line}, has several numbers; "
            "head the right column 'label'"
        )
    return next(iter(numeric or [column for column in candidates if any(columns[column])]), None)


def _has_fractions(cells: list[str]) -> bool:
    return 2 * (sum(map(is_number, cells)) - len(_wholes(cells))) > len(cells)


def _label(cell: str, place: str, classes: ClassIndex) -> int:
    label = whole_number(cell) if is_number(cell) else classes.find(cell)
    if is_missing(cell):
        return NO_LABEL
    if label is None or label < 0:
        raise InputError(
            f"{place}, has {cell[:40]!r}; a label is a class index from 0, or its name"
        )
    return label
