"""Labels that a task reads row by row: a pair's grade, a set of classes, or a transcript."""

import csv
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from onnx_musco.arrays import Array, Shape
from onnx_musco.data.cells import (
    CLASS_HEADINGS,
    INDEX_HEADINGS,
    ClassIndex,
    is_missing,
    listed,
    number,
)
from onnx_musco.data.dataset import NO_LABEL, Dataset
from onnx_musco.data.images import ImageFiles
from onnx_musco.data.labels.matching import ImageIndex, warn_of_unlabelled
from onnx_musco.data.labels.named import name_column_of
from onnx_musco.data.labels.ordered import ordered_cells
from onnx_musco.data.labels.stored import stored_labels
from onnx_musco.data.reading import filled_lines
from onnx_musco.data.sheet import Row, Sheet, read_sheet
from onnx_musco.data.text.answers import class_index
from onnx_musco.data.text.samples import TextSamples
from onnx_musco.data.truth import Truth
from onnx_musco.errors import InputError
from onnx_musco.files import require_text_size

_HEADINGS = (*CLASS_HEADINGS, "text", "transcript", "transcription", "words", "tags")
Written = dict[int, tuple[Any, str]]
"""By row: a cell's text or an array, and where it stands."""


def read_values(dataset: Dataset, kind: str, path: Path | None) -> Truth | None:
    """`kind` is one of `KINDS`. A label's shape is (classes,)."""
    written, names = _written(dataset, path), dataset.notes.classes
    values = [value for value, _ in written.values()]
    if not any(np.size(value) and str(value) for value in values):
        if path:
            raise InputError(f"{path} has no {kind} for {dataset.description}; check --val-labels")
        return None

    def load(row: int, shape: Shape) -> Any:
        return KINDS[kind](*written[row], shape, names) if row in written else None

    return Truth(f"{kind} from {path}" if path else kind, load, lambda: [list(written), *values])


def _written(dataset: Dataset, path: Path | None) -> Written:
    source = dataset.source.unwrapped()
    if path and path.suffix.lower() != ".npy":
        if isinstance(source, ImageFiles):
            return _by_image(path, source.files)
        cells = ordered_cells(dataset.source, path, scores=True)
        return {row: (cell, f"{path}, line {line},") for row, (line, cell) in enumerate(cells)}
    if stored := stored_labels(dataset, path):
        return dict(enumerate(stored))
    if isinstance(source, TextSamples):
        file, entries = source.corpus.path, enumerate(source.corpus.entries)
        return {row: (e.score or e.label, f"{file}, line {e.line},") for row, e in entries}
    if dataset.labels is None or dataset.class_folders:
        return {}
    known = zip(dataset.source.row_numbers().ravel().tolist(), dataset.labels.ravel())
    return {row: (str(each), dataset.description) for row, each in known if each != NO_LABEL}


def _by_image(path: Path, images: list[Path]) -> Written:
    """Each row has an image's name, and its label or a flag for each class."""
    index = ImageIndex(images)
    require_text_size(path)
    sheet = Sheet(path, [], [Row(line, _cells(text)) for line, text in filled_lines(path)])
    if path.suffix.lower() == ".csv" or not any(index.find(c) for r in sheet.rows for c in r.cells):
        sheet = read_sheet(path, ("filename", "file", "image", *_HEADINGS))
    if not (named := [row for row in sheet.rows if any(map(index.find, row.cells))]):
        return {}
    sheet = replace(sheet, rows=named)
    columns, name = sheet.columns(), name_column_of(sheet, index)
    others = [c for c in columns if c != name and sheet.title(c) not in INDEX_HEADINGS]
    labels = others if (headed := sheet.find(_HEADINGS)) is None else [headed]
    if labels[1:] and not all(cell in ("0", "1") for c in labels for cell in columns[c]):
        raise InputError(
            f"{path} has several columns; give a .csv with the right one headed 'label'"
        )
    lines = [(row.line, row.cell(name), " ".join(map(row.cell, labels))) for row in named]
    found: Written = {}
    for image, positions in index.assign([name for _, name, _ in lines]).items():
        line, _, cell = lines[positions[-1]]
        if lines[positions[0]][2] != cell:
            raise InputError(
                f"{path}, line {line}, labels {images[image].name} again; keep one row"
            )
        found[image] = cell, f"{path}, line {line},"
    if found:
        warn_of_unlabelled(path, len(found), len(images))
    return found


def _cells(line: str) -> list[str]:
    """A transcript's quotes are its own, unless a spreadsheet has plainly added them."""
    cells = line.strip("\r\n").split("\t") if "\t" in line else line.split(maxsplit=1)
    if "\t" in line and ('""' in line or all(cell[:1] == cell[-1:] == '"' for cell in cells)):
        cells = next(csv.reader([line], delimiter="\t"))
    return [cell.strip() for cell in cells]


def _grade(value: Any, place: str, shape: Shape, names: ClassIndex) -> float | None:
    if is_missing(cell := str(value)):
        return None
    if (grade := number(cell)) is None and (grade := class_index(cell, names)) is None:
        raise InputError(f"{place} has the grade {cell[:40]!r}; give one number for each pair")
    return grade


def _class_set(value: Any, place: str, shape: Shape, names: ClassIndex) -> Array | None:
    """From a 0 or 1 for each class, or from the classes that are present. Padding is -1."""
    if isinstance(value, str) and value and is_missing(value):
        return None
    cells = listed(value) if isinstance(value, str) else list(map(str, np.ravel(value)))
    indices = [class_index(cell, names) for cell in cells]
    if len(indices) == shape[0] and set(indices) <= {0, 1}:
        return np.array(indices, bool)
    present = [index for index in indices if index != NO_LABEL]
    if len(set(present)) < len(present) or not set(present) <= set(range(shape[0])):
        raise InputError(
            f"{place} has the label {' '.join(cells)[:40]!r}; give a 0 or 1 for each of the "
            f"model's {shape[0]} classes, or the indices of those that are present"
        )
    return np.isin(np.arange(shape[0]), np.array(present, int))


def _transcript(value: Any, place: str, shape: Shape, names: ClassIndex) -> str | Array:
    """A text, or class indices, which may be padded with -1."""
    if isinstance(value, str):
        return value.replace("\xa0", " ")
    if not np.isin(indices := np.ravel(value), np.arange(NO_LABEL, shape[0])).all():
        raise InputError(f"{place} must hold class indices below {shape[0]}, padded with -1")
    return indices[indices != NO_LABEL].astype(int)


KINDS: dict[str, Callable[[Any, str, Shape, ClassIndex], Any]] = {
    "grades": _grade,
    "sets of classes": _class_set,
    "transcripts": _transcript,
}
