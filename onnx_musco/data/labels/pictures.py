"""Labels that are image files: masks, with a class at each pixel, and a restorer's targets."""

import hashlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from onnx_musco.arrays import Array, Shape
from onnx_musco.data.dataset import NO_LABEL
from onnx_musco.data.images import (
    MASK_FOLDERS,
    SUFFIXES,
    TARGET_FOLDERS,
    ImageFiles,
    decode,
    open_image,
    read_header,
    upright,
)
from onnx_musco.data.labels.matching import common_folder, companions, warn_of_unlabelled
from onnx_musco.data.pixels import Placement
from onnx_musco.data.reading import absolute
from onnx_musco.data.spec import spell
from onnx_musco.data.truth import Truth
from onnx_musco.errors import InputError
from onnx_musco.events import track

IGNORED = 255
_JPEG_NOISE = 24


def read_masks(images: ImageFiles, path: Path | None) -> Truth | None:
    """Each label has a class at each of (height, width), or `NO_LABEL`."""
    files, origin = _label_images(images, path, (*images.notes.mask_folders, *MASK_FOLDERS))
    if not files:
        return None

    def mask(row: int) -> Array:
        return _upright_mask(files[row], images.files[row])

    seen = {v for row in track(files, "Checking masks") for v in np.unique(mask(row)).tolist()}
    mapping, remark = images.notes.mapping, ", by its label_mapping"
    if not mapping and images.transform.reduces_labels:
        mapping, remark = {v: v - 1 for v in seen - {IGNORED}}, ", less 1 by do_reduce_labels"
    binary = seen <= {0, IGNORED} and not mapping

    def load(row: int, shape: Shape) -> Array | None:
        if row not in files:
            return None
        values = sampled(mask(row).astype(np.int32), images.placement(row), shape)
        present, places = np.unique(values, return_inverse=True)
        mapped = [mapping.get(v, v) if v >= 0 else NO_LABEL for v in present.tolist()]
        return as_classes(np.array(mapped), binary)[places].reshape(shape)

    def contents() -> Iterator[object]:
        yield list(files), sorted(mapping.items())
        yield from map(mask, files)

    return Truth(f"masks from {origin}{remark if mapping else ''}", load, contents)


def read_targets(images: ImageFiles, path: Path | None) -> Truth | None:
    """Each label is what one row of the model's output should be, in float32."""
    files, origin = _label_images(images, path, TARGET_FOLDERS)
    if not files:
        return None
    for row, file in track(files.items(), "Checking targets"):
        decode(file, 1)
        read_header(images.files[row]).require_proportions(read_header(file).upright, file)

    def load(row: int, shape: Shape) -> Array | None:
        if row not in files:
            return None
        target = decode(files[row], max(shape) if images.transform.detail else None)
        return images.transform.target(target, images.placement(row), shape)

    def contents() -> Iterator[object]:
        return ((row, hashlib.sha256(file.read_bytes()).digest()) for row, file in files.items())

    return Truth(f"targets from {origin}", load, contents)


def _label_images(
    images: ImageFiles, path: Path | None, words: tuple[str, ...]
) -> tuple[dict[int, Path], Path]:
    if path is not None:
        _require_outside(path, images)
    files = companions(images.files, path, words, SUFFIXES)
    origin = path or common_folder(files.values() or images.files)
    if files:
        _require_outside(origin, images)
        warn_of_unlabelled(origin, len(files), len(images))
    return files, origin


def _require_outside(labels: Path, images: ImageFiles) -> None:
    inside = sum(absolute(file).is_relative_to(absolute(labels)) for file in images.files)
    if 0 < inside < len(images):
        raise InputError(
            f"{labels} lies in {images.folder}, so its files were taken for samples; "
            "give the folder that holds only the inputs"
        )


def _upright_mask(path: Path, image: Path) -> Array:
    header, values = read_header(image), _decoded(path)
    if header.is_unturned(values.shape[::-1]):
        x_step, y_step = (-1 if mirrored else 1 for mirrored in header.mirrored)
        values = values.T[::y_step, ::x_step]
    header.require_proportions(values.shape[::-1], path)
    return values


def as_classes(values: Array, binary: bool) -> Array:
    """In masks that hold only 0 and 255, 255 is a class. In others it is ignored."""
    classes = np.maximum(values.astype(np.int64), NO_LABEL)
    return np.where(classes == IGNORED, 1 if binary else NO_LABEL, classes)


def sampled(classes: Array, placement: Placement, shape: Shape) -> Array:
    """The class at the centre of each position of an output."""
    if len(shape) != 2:
        raise InputError(
            f"the labels are masks, but the model's output has positions of {spell(shape)}; "
            "choose another --task or --task-output"
        )
    height, width = shape
    centres = (np.arange(max(shape))[:, None] + 0.5) / (width, height)
    covered = (centres >= placement.frame[:2]) & (centres < placement.frame[2:])
    size = np.array(classes.shape[::-1])
    pixels = np.clip(np.floor(placement.to_picture(centres) * size + 1e-9).astype(int), 0, size - 1)
    picked = classes[np.ix_(pixels[:height, 1], pixels[:width, 0])]
    return np.where(np.outer(covered[:height, 1], covered[:width, 0]), picked, NO_LABEL)


def _decoded(path: Path) -> Array:
    with open_image(path) as file:
        image, lossy = upright(file), file.format == "JPEG"
        values = np.asarray(image.convert("L") if lossy or image.mode == "1" else image)
    if values.ndim == 3:
        colours = values[:, :, : 1 if image.mode in ("LA", "PA") else 3]
        if np.any(colours != colours[:, :, :1]):
            raise InputError(
                f"the mask {path} is in colour; save class indices, as a grey or palette PNG"
            )
        values = values[:, :, 0]
    if lossy:
        extreme = np.minimum(values, 255 - values) < _JPEG_NOISE
        if extreme.mean() < 0.8 or 0 < values.max() < 128:
            raise InputError(f"the mask {path} is a JPEG, which blurs classes; save it as PNG")
        return np.where(values > 127, IGNORED, 0)
    if values.dtype.kind == "f" and not np.array_equal(values, np.round(values)):
        raise InputError(f"the mask {path} holds fractions; save class indices")
    return values
