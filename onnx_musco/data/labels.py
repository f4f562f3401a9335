"""Class labels for a folder of images: from a label file, or from one folder a class."""

import csv
import re
import unicodedata
from collections import Counter
from pathlib import Path, PurePosixPath

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.data.dataset import NO_LABEL
from onnx_musco.errors import InputError
from onnx_musco.events import warn
from onnx_musco.files import read_text

_FILE_NAMES = ("labels.csv", "labels.tsv", "labels.txt")
_LABEL_HEADINGS = ("label", "labels", "class", "class_id", "target", "category")
_INTEGER = re.compile(r"[+-]?\d{1,9}([.,]0+)?")


def folder_labels(folder: Path, images: list[Path]) -> tuple[Array | None, tuple[str, ...]]:
    """Each image's label, and the class folders if the labels are a guess from those."""
    names = [image.relative_to(folder) for image in images]
    for file in sorted(folder.iterdir()):
        if file.name.lower() in _FILE_NAMES:
            return read_labels(file, [name.as_posix() for name in names]), ()
    classes = sorted({name.parts[0] for name in names})
    if len(classes) < 2 or any(len(name.parts) == 1 for name in names):
        return None, ()
    numbered = all(name.isdecimal() and len(name) < 10 for name in classes)
    indices = {name: int(name) if numbered else index for index, name in enumerate(classes)}
    return np.array([indices[name.parts[0]] for name in names]), tuple(classes)


def read_labels(path: Path, images: list[str]) -> Array:
    """Rows are told from titles and headers by whether they name one of the images."""
    lookup = _lookup(images)
    labels = np.full(len(images), NO_LABEL)
    headings: list[str] = []
    strangers = []
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        splits = _splits(line)
        row = next((cells for cells in splits if any(_key(c) in lookup for c in cells)), None)
        if row is None:
            lowered = [[cell.lower() for cell in cells] for cells in splits if len(cells) > 1]
            headings = next((c for c in lowered if set(c) & set(_LABEL_HEADINGS)), headings)
            if any(len(cells) > 1 and _INTEGER.fullmatch(cells[-1]) for cells in splits):
                strangers.append(number)
            continue
        # A bare number can be an image's stem and a label alike; the name comes first.
        named = [i for i, cell in enumerate(row) if _key(cell) in lookup]
        column = min(named, key=lambda i: row[i].isdecimal())
        image = lookup[_key(row[column])]
        label = _label(row, column, headings, f"{path}, line {number}")
        if labels[image] not in (NO_LABEL, label):
            raise InputError(
                f"{path}, line {number}, gives {images[image]} a second label; keep one"
            )
        labels[image] = label
    missing = int(np.sum(labels == NO_LABEL))
    if missing == len(images):
        raise InputError(f"{path} names none of the images; write rows such as '{images[0]},3'")
    if missing:
        warn(f"{path} has no label for {missing} of {len(images)} images; top-1 leaves them out")
    if strangers:
        warn(
            f"{path} has {len(strangers)} rows that name no image, the first on line {strangers[0]}"
        )
    return labels


def _key(name: str) -> str:
    return unicodedata.normalize("NFKC", name).replace("\\", "/").removeprefix("./").casefold()


def _lookup(images: list[str]) -> dict[str, int]:
    """By path, and by bare name or stem where only one image has it."""
    paths = [PurePosixPath(image) for image in images]
    lookup: dict[str, int] = {}
    for spellings in ([p.stem for p in paths], [p.name for p in paths], images):
        keys = [_key(spelling) for spelling in spellings]
        counts = Counter(keys)
        lookup |= {key: index for index, key in enumerate(keys) if counts[key] == 1}
    return lookup


def _splits(line: str) -> list[list[str]]:
    """The line's cells under each separator that it could have."""
    line = line.replace("\0", "")
    marks = [mark for mark in "\t;,|" if mark in line]
    try:
        splits = [next(csv.reader([line], delimiter=mark, skipinitialspace=True)) for mark in marks]
    except csv.Error:
        return []
    splits += [line.split(), line.rsplit(maxsplit=1)]
    return [[cell.strip().strip("\"'\u200b").strip() for cell in cells] for cells in splits]


def _label(row: list[str], name_column: int, headings: list[str], place: str) -> int:
    others = [cell for column, cell in enumerate(row) if column != name_column and cell]
    headed = [cell for heading, cell in zip(headings, row) if heading in _LABEL_HEADINGS]
    numbers = [*filter(_INTEGER.fullmatch, headed)] or [*filter(_INTEGER.fullmatch, others)]
    if len(numbers) > 1:
        raise InputError(f"{place}, has several numbers; head the right column 'label'")
    label = int(re.split("[.,]", numbers[0])[0]) if numbers else NO_LABEL
    if label < 0:
        raise InputError(f"{place}, has {others or 'no label'}; a label is a class index from 0")
    return label
