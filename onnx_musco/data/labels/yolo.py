"""Boxes from YOLO text: a file an image, and a row an object."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.data.cells import number, whole_number
from onnx_musco.data.reading import filled_lines
from onnx_musco.data.truth import Boxes
from onnx_musco.errors import InputError
from onnx_musco.events import warn
from onnx_musco.files import read_text

# Labelling tools let boxes hang over the edge a little.
_OVERHANG = 0.25
_SLACK = 0.02
_ROTATED_BOX = 8
_FORM = "write 'class x y width height', with the centre and size as fractions of the image"


@dataclass(frozen=True, eq=False)
class _Row:
    place: str
    category: int
    values: Array


def read_yolo(files: Mapping[int, Path], keypoints: bool) -> dict[int, Boxes]:
    """`keypoints` says that long rows are known to be poses, and not polygons."""
    rows = {image: _rows(file) for image, file in files.items()}
    long = [row for each in rows.values() for row in each if len(row.values) > 5]
    posed = keypoints or _are_poses(long)
    found = {}
    for image, each in rows.items():
        found[image] = Boxes.of([[*_corners(row, posed), row.category, False] for row in each])
        if not posed and {len(row.values) for row in each} == {_ROTATED_BOX}:
            found[image] = replace(found[image], rotated=np.array([row.values for row in each]))
    return found


def listed_names(folder: Path) -> dict[int, str]:
    """Labelling tools leave their classes' names beside the labels."""
    for file in filter(Path.is_file, (folder / "classes.txt", folder.parent / "classes.txt")):
        return dict(enumerate(text.strip() for _, text in filled_lines(file)))
    return {}


def _rows(path: Path) -> list[_Row]:
    rows = []
    for line, text in enumerate(read_text(path).splitlines(), start=1):
        cells = text.partition("#")[0].split()
        if len(cells) < 5 or cells[0].endswith((",", ";")):
            cells = [cell for cell in re.split(r"[\s,;]+", " ".join(cells)) if cell]
        if not cells:
            continue
        place, category = f"{path}, line {line}", whole_number(cells[0])
        values = [number(cell) for cell in cells[1:]]
        if category is None or category < 0:
            raise InputError(f"{place}, starts with {cells[0][:40]!r}, not a class index; {_FORM}")
        if None in values or len(values) < 4:
            raise InputError(f"{place}, is not a class and four or more numbers; {_FORM}")
        rows.append(_Row(place, category, np.array(values)))
    return rows


def _are_poses(rows: list[_Row]) -> bool:
    """Poses are a box, and then equally many points in it, perhaps each with a visibility."""
    if len({len(row.values) for row in rows}) != 1:
        return False
    table = np.array([row.values for row in rows])
    boxes, rest = table[:, :4], table[:, 4:]
    if rest.shape[1] % 3 == 0 and np.isin(rest[:, 2::3], (0, 1, 2)).all() and rest[:, 2::3].any():
        return True
    if rest.shape[1] % 2 or table.shape[1] <= _ROTATED_BOX:
        return rest.shape[1] % 6 == 3
    centres, reach = boxes[:, None, :2], boxes[:, None, 2:] / 2
    points = rest.reshape(len(rows), -1, 2)
    inside = np.all(np.abs(points - centres) <= reach + _SLACK, axis=2) | ~points.any(axis=2)
    posed = inside.mean() > 0.9 and np.all(np.abs(centres - 0.5) + reach <= 0.5 + _SLACK)
    if posed:
        warn(
            f"{rows[0].place}, and the like are read as a box with keypoints, not as a polygon; "
            "a data.yaml with kpt_shape settles that"
        )
    return bool(posed)


def _corners(row: _Row, posed: bool) -> list[float]:
    # A fifth number is a confidence or a track.
    is_box = posed or len(row.values) <= 5
    values = row.values[:4] if is_box else row.values
    if len(values) % 2:
        raise InputError(f"{row.place}, has a polygon with half a point; give pairs of x and y")
    if np.abs(values - 0.5).max() > 0.5 + _OVERHANG or (is_box and values[2:].min() < 0):
        raise InputError(f"{row.place}, has numbers outside 0 to 1; {_FORM}")
    if is_box:
        return [*(values[:2] - values[2:] / 2), *(values[:2] + values[2:] / 2)]
    points = values.reshape(-1, 2)
    return [*points.min(axis=0), *points.max(axis=0)]
