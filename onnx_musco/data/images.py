"""A folder of images."""

import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from onnx_musco.data.dataset import Dataset
from onnx_musco.data.labels import folder_labels
from onnx_musco.data.pixels import Recipe, image_samples
from onnx_musco.errors import InputError
from onnx_musco.events import track, warn

MAX_PIXELS = 170_000_000
SUFFIXES = {".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif"}
SUFFIXES |= {".ppm", ".pgm", ".heic"}
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "AVIF", "PPM")
_DECODING_ERRORS = (OSError, ValueError, SyntaxError, EOFError)
_NAMED_AT_MOST = 10


def visible_files(folder: Path) -> list[Path]:
    """All files below, without those that operating systems leave behind."""
    files, seen = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        repeated = (real := os.path.realpath(parent)) in seen
        seen.add(real)
        folders[:] = sorted(f for f in folders if not (repeated or f.startswith((".", "__MACOSX"))))
        files += [Path(parent, name) for name in names if not (repeated or name.startswith("."))]
    return sorted(files)


def image_dataset(folder: Path, files: list[Path], recipe: Recipe) -> Dataset:
    labels, classes = folder_labels(folder, files)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for file in files:
            _require_sane_size(file)
        with ThreadPoolExecutor(2) as pool:
            readable = np.array(
                list(track(pool.map(_decodes, files), "Checking images", len(files)))
            )
    broken = [str(file.relative_to(folder)) for file, good in zip(files, readable) if not good]
    named = ", ".join(broken[:_NAMED_AT_MOST]) + (", ..." if broken[_NAMED_AT_MOST:] else "")
    if not readable.any():
        raise InputError(f"no image in {folder} can be read ({named}); save them as JPEG or PNG")
    if broken:
        warn(f"skipped {len(broken)} of {len(files)} images in {folder} as unreadable: {named}")
    kept = [file for file, good in zip(files, readable) if good]
    source = image_samples(len(kept), lambda index: decode(kept[index], max(recipe.size)), recipe)
    description = f"{len(kept)} images in {folder} ({recipe})"
    dataset = Dataset.of(source, description, None if labels is None else labels[readable])
    return replace(dataset, class_folders=classes)


def decode(path: Path, size: int) -> Image.Image:
    """Upright RGB. A large JPEG is decoded at no more detail than `size` needs."""
    with _open(path) as file:
        file.draft("RGB", (2 * size, 2 * size))
        image = ImageOps.exif_transpose(file)
    if image.mode.startswith(("I", "F")):
        # Pillow would clip these to 255 instead of scaling them.
        values = np.nan_to_num(np.asarray(image, np.float32))
        full = 65535 if image.mode != "F" else 1 if values.max() <= 1 else 255
        image = Image.fromarray(np.clip(np.round(values * (255 / full)), 0, 255).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def _open(path: Path) -> Image.Image:
    Image.init()
    return Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN])


def _decodes(path: Path) -> bool:
    try:
        decode(path, 1)
    except _DECODING_ERRORS:
        return False
    return True


def _require_sane_size(path: Path) -> None:
    try:
        with _open(path) as image:
            sane = image.width * image.height <= MAX_PIXELS
    except Image.DecompressionBombError:
        sane = False
    except _DECODING_ERRORS:
        return
    if not sane:
        limit = MAX_PIXELS // 10**6
        raise InputError(f"{path} is above the limit of {limit} megapixels; shrink or remove it")
