"""Find the boxes of a set of images, in YOLO text or COCO JSON."""

from collections.abc import Iterator, Mapping
from dataclasses import astuple, replace
from pathlib import Path

from onnx_musco.arrays import Shape
from onnx_musco.data.images import ImageFiles
from onnx_musco.data.labels.coco import read_coco, usual_files
from onnx_musco.data.labels.matching import common_folder, companions
from onnx_musco.data.labels.yolo import listed_names, read_yolo
from onnx_musco.data.truth import Boxes, ClassIds, Truth
from onnx_musco.errors import InputError
from onnx_musco.events import warn


def read_boxes(images: ImageFiles, path: Path | None) -> Truth | None:
    """Each label is a `Boxes`, where the model sees them."""
    is_coco = path is not None and not path.is_dir()
    if not is_coco and (files := _yolo_files(images.files, path)):
        origin, count = path or common_folder(files.values()), len(images)
        if 2 * len(files) < count:
            warn(
                f"{origin} has no file for {count - len(files)} of {count} images; "
                "they count as images with no object"
            )
        stated = images.notes.names or listed_names(origin)
        empty = dict.fromkeys(range(count), Boxes.of([]))
        return _placed(images, empty | read_yolo(files, images.notes.keypoints), origin, stated)
    for file in [path] if path else usual_files(common_folder(images.files)):
        found, names = read_coco(file, images.files)
        if found:
            return _placed(images, found, file, names)
        if path:
            raise InputError(
                f"{path} lists none of the images, such as {images.shown(0).name}; "
                "give --val-labels the file that does"
            )
        warn(f"{file} lists none of the images, so it is not used")
    return None


def _yolo_files(images: list[Path], folder: Path | None) -> dict[int, Path]:
    beside = (file.with_suffix(".txt") for file in images)
    apart = companions(images, folder, ("labels", "annotations"), {".txt"})
    return apart or {row: file for row, file in enumerate(beside) if file.is_file()}


def _placed(
    images: ImageFiles, found: Mapping[int, Boxes], origin: Path, names: Mapping[int, str]
) -> Truth:
    used = frozenset(i for each in found.values() for i in each.categories.tolist())
    ids = ClassIds(names, used, origin.is_dir())

    def load(row: int, shape: Shape) -> Boxes | None:
        return replace(found[row].placed(images.placement(row)), ids=ids) if row in found else None

    def contents() -> Iterator[object]:
        yield list(found), names
        yield from (array for each in found.values() for array in astuple(each))

    return Truth(f"boxes from {origin}", load, contents)
