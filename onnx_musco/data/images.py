"""A folder of images."""

import hashlib
import math
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from io import BytesIO
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from onnx_musco.arrays import Feed
from onnx_musco.data.cells import ClassIndex
from onnx_musco.data.dataset import Dataset, Grouped, Samples, Shown
from onnx_musco.data.labels.classes import folder_labels
from onnx_musco.data.labels.matching import sibling_names
from onnx_musco.data.pixels import Convention, ImageTransform, Placement
from onnx_musco.data.reading import visible_files
from onnx_musco.data.truth import LabelNotes
from onnx_musco.errors import InputError, first_few, first_line
from onnx_musco.events import track, warn

MAX_PIXELS = 170_000_000
SUFFIXES = {".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif"}
SUFFIXES |= {".ppm", ".pgm", ".heic"}
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "AVIF", "PPM")
MASK_FOLDERS = ("masks", "mask", "labels", "label", "annotations", "gt", "segmentationclass")
TARGET_FOLDERS = ("targets", "target", "gt", "hr", "clean", "sharp", "high", "labels")
_CLASS_WORDS = {"noisy", "clean", "blur", "sharp", "low", "high"}
_NAMED_AT_MOST = 10
_QUARTER_TURNS = (5, 6, 7, 8)
# Pillow's transpositions, by EXIF's orientation.
_TURNS = dict(zip(range(2, 9), map(Image.Transpose, (0, 3, 1, 5, 4, 6, 2))))
# Above this, an image is shrunk before its conversions copy it.
_MANY_PIXELS = 2**26


class Unreadable(InputError):
    """A file is not an image, or is damaged."""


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
        orientation = _orientation(image)
        # Pillow turns a TIFF's size as it opens the file.
        turned = image.format == "TIFF" and orientation in _QUARTER_TURNS
        return Header(path, image.size[::-1] if turned else image.size, orientation)


def _orientation(image: Image.Image) -> int:
    """Viewers show an image with damaged EXIF as it is stored."""
    with suppress(Exception):
        return int(image.getexif().get(ExifTags.Base.Orientation, 1))
    return 1


def upright(image: Image.Image) -> Image.Image:
    # Pillow turns a TIFF as it loads it, and drops the tag.
    image.load()
    turn = _TURNS.get(_orientation(image))
    return image if turn is None else image.transpose(turn)


@dataclass(eq=False)
class ImageRows(Samples):
    augments = True
    transform: ImageTransform
    length: int

    def __len__(self) -> int:
        return self.length

    @abstractmethod
    def load(self, index: int) -> Image.Image: ...

    def read(self, index: int, generator: np.random.Generator | None = None) -> Feed:
        return self.transform.feed(self.load(index), generator)

    def shown(self, index: int) -> Shown:
        return Shown(picture=self.transform.resized(self.load(index), None).convert("RGB"))

    def smallest_size(self) -> Sequence[int]:
        return self.load(0).size

    def batched(self) -> Samples:
        return Grouped(self, self.transform.batch) if self.transform.batch > 1 else self


@dataclass(eq=False)
class ImageFiles(ImageRows):
    folder: Path
    files: list[Path]
    notes: LabelNotes
    classes: ClassIndex

    def load(self, index: int) -> Image.Image:
        return decode(self.files[index], self.transform.detail)

    def row_keys(self, index: int) -> list[bytes]:
        return [hashlib.sha256(self.files[index].read_bytes()).digest()]

    def shown(self, index: int) -> Shown:
        name = self.files[index].relative_to(self.folder).as_posix()
        return replace(super().shown(index), name=name)

    def smallest_size(self) -> Sequence[int]:
        return [min(sides) for sides in zip(*(read_header(file).upright for file in self.files))]

    def placement(self, index: int) -> Placement:
        return self.transform.placement(read_header(self.files[index]).upright)

    def packed(self, members: Sequence[int]) -> Samples:
        contents = {member: self.files[member].read_bytes() for member in members}
        return _EncodedImages(self.transform, len(self), contents)


@dataclass(eq=False)
class _EncodedImages(ImageRows):
    contents: dict[int, bytes]

    def load(self, index: int) -> Image.Image:
        return decode(BytesIO(self.contents[index]), self.transform.detail)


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
    folder: Path, files: list[Path], transform: ImageTransform, notes: LabelNotes, names: ClassIndex
) -> Dataset:
    labels, classes = folder_labels(folder, files, names)
    with warnings.catch_warnings(), ThreadPoolExecutor(2) as pool:
        warnings.simplefilter("ignore")
        found = list(track(pool.map(_inspected, files), "Checking images", len(files)))
    readable = np.array([doubt is not None for doubt in found])
    if doubts := list(filter(None, found)):
        warn(f"{doubts[0]} ({len(doubts)} such images); if that is wrong, save them with 8 bits")
    broken = [str(file.relative_to(folder)) for file, good in zip(files, readable) if not good]
    named = first_few(broken, _NAMED_AT_MOST)
    if not readable.any():
        raise InputError(f"no image in {folder} can be read ({named}); save them as JPEG or PNG")
    if broken:
        warn(f"skipped {len(broken)} of {len(files)} images in {folder} as unreadable: {named}")
    kept = [file for file, good in zip(files, readable) if good]
    source = ImageFiles(transform, len(kept), folder, kept, notes, names).batched()
    description = f"{len(kept)} images in {folder} ({transform})"
    dataset = Dataset.of(source, description, None if labels is None else labels[readable])
    return replace(dataset, class_folders=classes)


def with_usual(dataset: Dataset, usual: Convention) -> Dataset:
    """Images are prepared by `usual`, where neither the options nor the model say otherwise."""
    images = dataset.source.unwrapped()
    if not isinstance(images, ImageRows):
        return dataset
    changed = replace(images, transform=images.transform.with_usual(usual, images.smallest_size()))
    description = dataset.description.replace(str(images.transform), str(changed.transform))
    return replace(dataset, source=changed.batched(), description=description)


def decode(path: Path | BytesIO, size: int | None) -> Image.Image:
    """Upright RGB. A large image is decoded at no more detail than `size` needs."""
    with open_image(path) as file:
        return _in_rgb(file, size)[0]


def _in_rgb(file: Image.Image, size: int | None) -> tuple[Image.Image, str]:
    """The image, and any doubt about the range of its values."""
    if size:
        file.draft("RGB", (2 * size, 2 * size))
    image, doubt = upright(file), ""
    if size and image.width * image.height > _MANY_PIXELS and image.mode in ("L", "RGB", "RGBA"):
        image = image.reduce(max(min(image.size) // (4 * size), 1))
    if image.mode.startswith(("I", "F")):
        # Pillow would clip these to 255 instead of scaling them.
        values = np.nan_to_num(np.asarray(image, np.float32), posinf=0, neginf=0)
        low, high = float(values.min()), float(values.max())
        # The nearest range by ratio, since filters overshoot a little.
        full = 65535 if image.mode != "F" or high > 4096 else 255 if high > 16 else 1
        if low < -0.1 * full or high > 1.25 * full or (full > 255 and 0 < high < full / 16):
            doubt = f"has values from {low:.4g} to {high:.4g}, and is read as 0 to {full}"
        image = Image.fromarray(np.round(values.clip(0, full) * (255 / full)).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB"), doubt


@contextmanager
def open_image(path: Path | BytesIO) -> Iterator[Image.Image]:
    """Any failure in the block is blamed on the file: Pillow's readers raise all kinds."""
    Image.init()
    try:
        if isinstance(path, Path) and not path.is_file():
            raise OSError("not a file")
        with Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN]) as image:
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            yield image
    except (Image.DecompressionBombError, MemoryError) as error:
        limit = f"the limit of {MAX_PIXELS // 10**6} megapixels"
        limit = "what fits in memory" if isinstance(error, MemoryError) else limit
        raise InputError(f"the image {path} is above {limit}; shrink or remove it") from error
    except Exception as error:
        cause = first_line(error, 60)
        raise Unreadable(f"the image {path} cannot be read ({cause}); save it as PNG") from error


def _inspected(path: Path) -> str | None:
    """None if it cannot be read, and else any doubt about it."""
    with suppress(Unreadable), open_image(path) as file:
        doubt = _in_rgb(file, 1)[1]
        return doubt and f"{path} {doubt}"
    return None
