"""Class labels for a folder of images: from a label table, or from one folder a class."""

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

_FILE_NAMES = ("labels.csv", "labels.tsv", "labels.txt")
_MARKS = ("\t", ";", ",", "|")
_LABEL_HEADINGS = set(map(heading, CLASS_HEADINGS))
_NAME_HEADING = re.compile(r"file|image|img|path|name")
_IMAGE_NAME = re.compile(r"\.(jpe?g|png|bmp|gif|tiff?|webp)\b", re.I)


@dataclass(frozen=True)
class _Line:
    """`splits` has its cells under each separator that it could have."""

    number: int
    text: str
    splits: dict[str, list[str]]


def folder_labels(folder: Path, images: list[Path]) -> tuple[Array | None, tuple[str, ...]]:
    """Each image's label, and the class folders if the labels are a guess from those."""
    paths = [image.relative_to(folder).parts for image in images]
    folders = [parts[0] for parts in paths] if min(map(len, paths)) > 1 else []
    for file in sorted(folder.iterdir()):
        if file.name.lower() not in _FILE_NAMES:
            continue
        lines = _lines(file)
        if not _lists_classes(lines, ImageIndex(images)):
            return _table_labels(file, lines, images), ()
        if listed := _listed_indices(lines, set(folders)):
            return np.array([listed[name] for name in folders]), ()
        if not all(map(str.isdecimal, folders or [""])):
            warn(f"{file} names neither the images nor their folders, so it is not used")
    classes = sorted(set(folders))
    if len(classes) < 2:
        return None, ()
    numbered = all(name.isdecimal() and len(name) < 10 for name in classes)
    indices = {name: int(name) if numbered else index for index, name in enumerate(classes)}
    return np.array([indices[name] for name in folders]), tuple(classes)


def read_labels(path: Path, images: list[Path]) -> Array:
    return _table_labels(path, _lines(path), images)


def _lines(path: Path) -> list[_Line]:
    texts = enumerate(read_text(path).replace("\0", "").splitlines(), start=1)
    return [_Line(line, text, _splits(text)) for line, text in texts if text.strip(" \t;,|")]


def _splits(text: str) -> dict[str, list[str]]:
    marks = [mark for mark in _MARKS if mark in text]
    try:
        splits = {m: next(csv.reader([text], delimiter=m, skipinitialspace=True)) for m in marks}
    except csv.Error:
        return {}
    splits |= {" ": text.split(), "last": text.rsplit(maxsplit=1), "first": text.split(maxsplit=1)}
    return {mark: list(map(plain, cells)) for mark, cells in splits.items()}


def _lists_classes(lines: list[_Line], index: ImageIndex) -> bool:
    """Whether the file has the classes' names, and not a row for each image."""
    if not lines or any(_IMAGE_NAME.search(line.text) for line in lines):
        return False
    for line in lines:
        for cells in line.splits.values():
            numbers = [i for i, cell in enumerate(cells) if number(cell) is not None]
            if any(index.find(cell) and set(numbers) - {i} for i, cell in enumerate(cells)):
                return False
    return not all(number(line.text) is not None for line in lines)


def _listed_indices(lines: list[_Line], folders: set[str]) -> dict[str, int]:
    """Each folder's class: the number beside its name, or else its line's place. All or none."""

    def key(name: str) -> str:
        return heading(name) or name

    keys = {key(name): name for name in folders if not name.isdecimal()}
    if key(lines[0].text) in {*_LABEL_HEADINGS, "name", "classname", "classes"} - keys.keys():
        lines = lines[1:]
    whole: dict[str, int] = {}
    partly: dict[str, int] = {}
    for position, line in enumerate(lines):
        whole[key(line.text)] = position
        for cells in line.splits.values():
            numbers = [n for cell in cells if (n := whole_number(cell.rstrip(":"))) is not None]
            words = [cell for cell in cells if whole_number(cell.rstrip(":")) is None]
            if words:
                partly.setdefault(key(words[0]), numbers[0] if len(numbers) == 1 else position)
    listed = {
        name: index for k, name in keys.items() if (index := (partly | whole).get(k, -1)) >= 0
    }
    return listed if len(listed) == len(folders) else {}


def _table_labels(path: Path, lines: list[_Line], images: list[Path]) -> Array:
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


def _naming_split(line: _Line, index: ImageIndex) -> str | None:
    marks = sorted(line.splits, key=lambda mark: len(line.splits[mark]) < 2)
    return next((mark for mark in marks if any(map(index.find, line.splits[mark]))), None)


def _is_row(line: _Line) -> bool:
    splits = line.splits.values()
    return any(len(cells) > 1 and whole_number(cells[-1]) is not None for cells in splits)


def _headings(above: list[_Line], mark: str, rows: list[list[str]], index: ImageIndex) -> list[str]:
    """Those of the last line above the rows that is split as they are, and is not a title."""
    width = Counter(map(len, rows)).most_common(1)[0][0]
    splits = [line.splits[mark] for line in above if len(line.splits.get(mark, ())) > 1]
    lines = [[heading(cell) for cell in cells] for cells in reversed(splits)]
    if lines and len(lines[0]) == width - 1 and counts_rows(_column(rows, 0)):
        # R gives the column of row numbers no heading. A title's words are not quoted.
        quoted = mark in _MARKS or above[-1].text.startswith('"')
        lines[0] = (
            ["", *lines[0]] if quoted and _LABEL_HEADINGS.intersection(lines[0]) else lines[0]
        )

    def heads_labels(headings: list[str]) -> bool:
        below = [cell for title, cell in zip(headings, rows[0]) if title in _LABEL_HEADINGS]
        names_only = below and all(number(cell) is None and index.find(cell) for cell in below)
        return bool(_LABEL_HEADINGS.intersection(headings)) and not names_only

    fitting = [each for each in lines if len(each) == width or mark in _MARKS]
    plain_header = [
        each for each in lines[:1] if len(each) == width and _LABEL_HEADINGS.isdisjoint(each)
    ]
    known = [each for each in fitting if heads_labels(each)]
    return next(iter([each for each in known if len(each) >= width] or plain_header or known), [])


def _column(rows: list[list[str]], column: int) -> list[str]:
    return [cells[column] if column < len(cells) else "" for cells in rows]


def _name_column(rows: list[list[str]], headings: list[str], index: ImageIndex) -> int:
    """A bare number can be an image's stem, an index and a label alike."""

    def evidence(column: int) -> tuple[bool, bool, bool, bool, int]:
        named = {cell for cell in set(_column(rows, column)) if index.find(cell)}
        title = headings[column] if column < len(headings) else "?"
        worded = any(number(cell) is None for cell in named)
        labels = title in _LABEL_HEADINGS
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
    headed = [column for column in others if titles.get(column) in _LABEL_HEADINGS]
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
