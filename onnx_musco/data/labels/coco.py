"""Boxes from COCO JSON."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from onnx_musco.data.cells import whole_number
from onnx_musco.data.images import Header, read_header
from onnx_musco.data.labels.matching import ImageIndex, warn_of_unlabelled
from onnx_musco.data.model_notes import blaming
from onnx_musco.data.reading import absolute, read_json
from onnx_musco.data.truth import Boxes
from onnx_musco.errors import InputError
from onnx_musco.events import warn

_FORM = "give it a category_id, and a bbox of x, y, width and height in pixels"


def usual_files(folder: Path) -> Iterator[Path]:
    """Where the COCO JSON of that folder of images may be."""
    folder = absolute(folder)
    name, parent = folder.name, folder.parent
    general = ("_annotations.coco.json", "annotations.json", "labels.json", "instances.json")
    places = [parent / f"{name}{ending}.json" for ending in ("", "-labels", "_labels")]
    places += [folder / each for each in general]
    for root in (parent, parent.parent):
        places += [root / "annotations" / f"{start}{name}.json" for start in ("instances_", "")]
    if name.casefold() in ("images", "data"):
        places += [parent / each for each in (*general, "result.json")]
    if name.casefold() == "images":
        places.append(parent / "annotations" / "instances_default.json")
    return filter(Path.is_file, places)


def read_coco(path: Path, images: Sequence[Path]) -> tuple[dict[int, Boxes], dict[int, str]]:
    """The objects of each image that the file lists, and the categories' names."""
    content = read_json(path)
    for key in ("images", "annotations"):
        entries = content.get(key)
        if not (isinstance(entries, list) and all(isinstance(each, dict) for each in entries)):
            raise InputError(f"{path} has no list of {key!r}; give labels in COCO's format")
    listed = content["images"]
    names = [str(each.get("file_name") or each.get("coco_url")) for each in listed]
    assigned = ImageIndex(images).assign(names)
    if twice := [names[positions[0]] for positions in assigned.values() if positions[1:]]:
        raise InputError(f"{path} lists {twice[0]} twice; keep one")
    ids = {_key(each.get("id")) for each in listed}
    if len(ids) < len(listed):
        raise InputError(f"{path} gives several images the same id; give each its own")
    by_image = defaultdict(list)
    for position, annotation in enumerate(content["annotations"]):
        by_image[_key(annotation.get("image_id"))].append((position, annotation))
    if orphans := [by_image[key][0][0] for key in by_image.keys() - ids]:
        warn(
            f"{path} has annotations of images that it does not list, "
            f"such as annotation {min(orphans) + 1}"
        )
    found = {
        image: _objects(path, listed[i], by_image[_key(listed[i].get("id"))], images[image])
        for image, (i,) in assigned.items()
    }
    if found:
        warn_of_unlabelled(path, len(found), len(images))
    return found, _categories(path, content, found)


def _key(identifier: Any) -> str:
    whole = isinstance(identifier, float) and identifier.is_integer()
    return str(int(identifier) if whole else identifier)


def _categories(path: Path, content: Mapping[str, Any], found: dict[int, Boxes]) -> dict[int, str]:
    with blaming(path, "has a category without a whole 'id'", "give each one"):
        listed = content.get("categories") or ()
        names = {_whole(each["id"]): str(each.get("name", each["id"])) for each in listed}
    used = {category for objects in found.values() for category in objects.categories.tolist()}
    if names and (unknown := used - names.keys()):
        raise InputError(f"{path} uses the category {min(unknown)} but does not list it; add it")
    return names or {category: str(category) for category in sorted(used)}


def _objects(
    path: Path, entry: Mapping[str, Any], annotations: list[tuple[int, Any]], image: Path
) -> Boxes:
    header = read_header(image)
    with blaming(path, f"has no number for the size of {image.name}", "correct it"):
        size = (float(entry.get("width") or 0), float(entry.get("height") or 0))
    size = size if all(0 < side < math.inf for side in size) else header.upright
    rows = []
    for position, annotation in annotations:
        with blaming(f"{path}, annotation {position + 1},", "is not a box", _FORM):
            crowd = _whole(annotation.get("iscrowd") or 0)
            rows.append([*_corners(annotation), _whole(annotation["category_id"]), crowd])
    objects = Boxes.of(rows)
    if rows and objects.corners.max() <= 1 < min(size) / 8:
        raise InputError(f"{path} has boxes below one pixel on {image.name}; give them in pixels")
    objects = replace(objects, corners=objects.corners / np.tile(size, 2))
    return _turned(objects, header) if header.is_unturned(size) else objects


def _whole(value: Any) -> int:
    whole = int(value) if isinstance(value, bool) else whole_number(str(value))
    if whole is None:
        raise ValueError(f"{value!r} is not a whole number")
    return whole


def _corners(annotation: Mapping[str, Any]) -> list[float]:
    if not annotation.get("bbox") and isinstance(annotation.get("segmentation"), list):
        points = np.concatenate(annotation["segmentation"]).astype(float).reshape(-1, 2)
        corners = [*points.min(axis=0), *points.max(axis=0)]
    elif isinstance(box := annotation["bbox"], list):
        x, y, width, height = map(float, box)
        corners = [x, y, x + width, y + height]
    else:
        raise TypeError("the bbox is not a list")
    if not (np.isfinite(corners).all() and corners[0] <= corners[2] and corners[1] <= corners[3]):
        raise ValueError("a size is negative or not finite")
    return corners


def _turned(objects: Boxes, header: Header) -> Boxes:
    """From the picture as it is stored to the upright one, for EXIF's quarter turns."""
    points = objects.corners.reshape(-1, 2, 2)[:, :, ::-1]
    points = np.sort(np.where(header.mirrored, 1 - points, points), axis=1)
    return replace(objects, corners=points.reshape(-1, 4))
