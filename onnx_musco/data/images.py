"""A folder of images."""

import copy
import hashlib
import math
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from io import BytesIO
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps

from onnx_musco.arrays import Feed
from onnx_musco.data.dataset import Dataset, Grouped, Samples
from onnx_musco.data.labels.classes import folder_labels
from onnx_musco.data.labels.matching import sibling_names
from onnx_musco.data.pixels import Convention, ImageTransform, Placement
from onnx_musco.data.reading import visible_files
from onnx_musco.errors import InputError, first_few
from onnx_musco.events import track, warn

MAX_PIXELS = 170_000_000
SUFFIXES = {".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif"}
SUFFIXES |= {".ppm", ".pgm", ".heic"}
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "AVIF", "PPM")
DECODING_ERRORS = (OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError)
MASK_FOLDERS = ("masks", "mask", "labels", "label", "annotations", "gt", "segmentationclass")
TARGET_FOLDERS = ("targets", "target", "gt", "hr", "clean", "sharp", "high", "labels")
_CLASS_WORDS = {"noisy", "clean", "blur", "sharp", "low", "high"}
_NAMED_AT_MOST = 10
_QUARTER_TURNS = (5, 6, 7, 8)


@dataclass(frozen=True)
class Header:
    """`stored` is the width and height before EXIF's `orientation` is applied."""

    path: Path
    stored: tuple[int, int]
    orientation: int

    @property
    def upright(self) -> tuple[int, int]:
        return self.stored[::-1] if self.orientation in _QUARTER_TURNS else self.stored

    @property
    def mirrored(self) -> tuple[bool, bool]:
        """Whether a quarter turn reverses x and y, after swapping them."""
        return self.orientation in (6, 7), self.orientation in (7, 8)

    def is_unturned(self, size: Sequence[float]) -> bool:
        """Whether labels of that size were drawn by a tool that ignores EXIF."""
        return _skew(size, self.stored) < _skew(size, self.upright)

    def require_proportions(self, size: Sequence[float], label: Path) -> None:
        if _skew(size, self.upright) > 0.02 + 2 / min(*size, *self.stored):
            raise InputError(
                f"{label} is {size[0]}x{size[1]}, but {self.path} is {self.upright[0]}x"
                f"{self.upright[1]}; give both the same proportions"
            )


def _skew(first: Sequence[float], second: Sequence[float]) -> float:
    return abs(math.log(first[0]) - math.log(first[1]) - math.log(second[0] / second[1]))


def read_header(path: Path) -> Header:
    with open_image(path) as image:
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        # Pillow turns a TIFF's size as it opens the file.
        turned = image.format == "TIFF" and orientation in _QUARTER_TURNS
        return Header(path, image.size[::-1] if turned else image.size, orientation)


class ImageRows(Samples):
    augments = True

    def __init__(self, transform: ImageTransform) -> None:
        self.transform = transform

    @abstractmethod
    def load(self, index: int) -> Image.Image: ...

    def read(self, index: int, generator: np.random.Generator | None = None) -> Feed:
        return self.transform.feed(self.load(index), generator)

    def picture(self, index: int) -> Image.Image:
        return self.transform.resized(self.load(index), None).convert("RGB")

    def smallest_size(self) -> Sequence[int]:
        return self.load(0).size

    def batched(self) -> Samples:
        return Grouped(self, self.transform.batch) if self.transform.batch > 1 else self


class ImageFiles(ImageRows):
    """`keypoints` says that the images' labels are known to hold poses."""

    def __init__(
        self, folder: Path, files: list[Path], transform: ImageTransform, keypoints: bool
    ) -> None:
        super().__init__(transform)
        self.folder, self.files, self.keypoints = folder, files, keypoints

    def __len__(self) -> int:
        return len(self.files)

    def load(self, index: int) -> Image.Image:
        return decode(self.files[index], self.transform.detail)

    def row_keys(self, index: int) -> list[bytes]:
        return [hashlib.sha256(self.files[index].read_bytes()).digest()]

    def name(self, index: int) -> str:
        return self.files[index].relative_to(self.folder).as_posix()

    def smallest_size(self) -> Sequence[int]:
        return [min(sides) for sides in zip(*(read_header(file).upright for file in self.files))]

    def placement(self, index: int) -> Placement:
        return self.transform.placement(read_header(self.files[index]).upright)

    def packed(self, members: Sequence[int]) -> Samples:
        contents = {member: self.files[member].read_bytes() for member in members}
        return _EncodedImages(self.transform, contents, len(self))


class _EncodedImages(ImageRows):
    def __init__(self, transform: ImageTransform, contents: dict[int, bytes], length: int) -> None:
        super().__init__(transform)
        self._contents, self._length = contents, length

    def __len__(self) -> int:
        return self._length

    def load(self, index: int) -> Image.Image:
        return decode(BytesIO(self._contents[index]), self.transform.detail)


def images_below(folder: Path) -> list[Path]:
    return [file for file in visible_files(folder) if file.suffix.lower() in SUFFIXES]


def without_label_images(folder: Path, files: list[Path]) -> list[Path]:
    """Without `masks/` if `images/` is beside it, and the like."""
    paths = [file.relative_to(folder) for file in files]
    folders = {parent for path in paths for parent in path.parents[:-1]}
    names = {(each.parent, name) for each in folders for name in _label_folders(each.name)}
    dropped = {each for each in folders if (each.parent, each.name.casefold()) in names}
    return [file for file, path in zip(files, paths) if dropped.isdisjoint(path.parents)]


def _label_folders(name: str) -> set[str]:
    """Not names that a classifier's folders may have, such as `face_mask` beside `face`."""
    masks = () if name.casefold() in _CLASS_WORDS else (*MASK_FOLDERS, "segmentationobject")
    names = sibling_names(name, {*masks, *TARGET_FOLDERS} - _CLASS_WORDS)
    return {each for each in names if not each.startswith(name.casefold())}


def image_dataset(
    folder: Path, files: list[Path], transform: ImageTransform, keypoints: bool = False
) -> Dataset:
    labels, classes = folder_labels(folder, files)
    with warnings.catch_warnings(), ThreadPoolExecutor(2) as pool:
        warnings.simplefilter("ignore")
        readable = np.array(list(track(pool.map(decodes, files), "Checking images", len(files))))
    broken = [str(file.relative_to(folder)) for file, good in zip(files, readable) if not good]
    named = first_few(broken, _NAMED_AT_MOST)
    if not readable.any():
        raise InputError(f"no image in {folder} can be read ({named}); save them as JPEG or PNG")
    if broken:
        warn(f"skipped {len(broken)} of {len(files)} images in {folder} as unreadable: {named}")
    kept = [file for file, good in zip(files, readable) if good]
    source = ImageFiles(folder, kept, transform, keypoints).batched()
    description = f"{len(kept)} images in {folder} ({transform})"
    dataset = Dataset.of(source, description, None if labels is None else labels[readable])
    return replace(dataset, class_folders=classes)


def with_usual(dataset: Dataset, usual: Convention) -> Dataset:
    """Images are prepared by `usual`, where neither the options nor the model say otherwise."""
    images = dataset.source.unwrapped()
    if not isinstance(images, ImageRows):
        return dataset
    changed = copy.copy(images)
    changed.transform = images.transform.with_usual(usual, images.smallest_size())
    description = dataset.description.replace(str(images.transform), str(changed.transform))
    return replace(dataset, source=changed.batched(), description=description)


def decode(path: Path | BytesIO, size: int | None) -> Image.Image:
    """Upright RGB. A large JPEG is decoded at no more detail than `size` needs."""
    with open_image(path) as file:
        if size:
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


def open_image(path: Path | BytesIO) -> Image.Image:
    Image.init()
    with suppress(Image.DecompressionBombError):
        image = Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN])
        if image.width * image.height <= MAX_PIXELS:
            return image
        image.close()
    limit = MAX_PIXELS // 10**6
    raise InputError(f"{path} is above the limit of {limit} megapixels; shrink or remove it")


def decodes(path: Path) -> bool:
    try:
        decode(path, 1)
    except DECODING_ERRORS:
        return False
    return True
