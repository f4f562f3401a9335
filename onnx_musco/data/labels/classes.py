"""Class labels for a folder of images: from a label table, or from one folder a class."""

import re
from pathlib import Path

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.data.delimited import heading, number, whole_number
from onnx_musco.data.labels.class_table import LABEL_HEADINGS, Line, read_lines, table_labels
from onnx_musco.data.labels.matching import ImageIndex
from onnx_musco.events import warn

_FILE_NAMES = ("labels.csv", "labels.tsv", "labels.txt")
_IMAGE_NAME = re.compile(r"\.(jpe?g|png|bmp|gif|tiff?|webp)\b", re.I)


def folder_labels(folder: Path, images: list[Path]) -> tuple[Array | None, tuple[str, ...]]:
    """Each image's label, and the class folders if the labels are a guess from those."""
    paths = [image.relative_to(folder).parts for image in images]
    folders = [parts[0] for parts in paths] if min(map(len, paths)) > 1 else []
    for file in sorted(folder.iterdir()):
        if file.name.lower() not in _FILE_NAMES:
            continue
        lines = read_lines(file)
        if not _lists_classes(lines, ImageIndex(images)):
            return table_labels(file, lines, images), ()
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


def _lists_classes(lines: list[Line], index: ImageIndex) -> bool:
    """Whether the file has the classes' names, and not a row for each image."""
    if not lines or any(_IMAGE_NAME.search(line.text) for line in lines):
        return False
    for line in lines:
        for cells in line.splits.values():
            numbers = [i for i, cell in enumerate(cells) if number(cell) is not None]
            if any(index.find(cell) and set(numbers) - {i} for i, cell in enumerate(cells)):
                return False
    return not all(number(line.text) is not None for line in lines)


def _listed_indices(lines: list[Line], folders: set[str]) -> dict[str, int]:
    """Each folder's class: the number beside its name, or else its line's place. All or none."""

    def key(name: str) -> str:
        return heading(name) or name

    keys = {key(name): name for name in folders if not name.isdecimal()}
    if key(lines[0].text) in {*LABEL_HEADINGS, "name", "classname", "classes"} - keys.keys():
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
