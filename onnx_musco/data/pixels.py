"""How an image becomes a model's input."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

from onnx_musco.arrays import Array, Feed
from onnx_musco.data.dataset import Grouped, Samples
from onnx_musco.data.spec import InputSpec
from onnx_musco.errors import InputError

PRESETS = {
    "imagenet": ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
    "unit": ((0.0,), (1.0,)),
    "signed": ((0.5,), (0.5,)),
    "raw": ((0.0,), (1 / 255,)),
}
RESIZES = ("crop", "letterbox", "stretch")
DEFAULT_SIZE = 224
_LETTERBOX_GREY = 114
_SMALLEST_CROP = 0.4


@dataclass(frozen=True)
class Preprocessing:
    """`mean` and `std` are in the model's channel order, for pixels from 0 to 1.

    If either has a value above 1, or the preset is raw, both are for pixels from 0 to 255.
    """

    preset: str | None = None
    mean: Sequence[float] | None = None
    std: Sequence[float] | None = None
    resize: str = "crop"
    bgr: bool = False

    def __post_init__(self) -> None:
        if self.preset not in (None, *PRESETS):
            raise InputError(
                f"unknown --preprocess {self.preset!r}; choose from {', '.join(PRESETS)}"
            )
        if self.resize not in RESIZES:
            raise InputError(f"unknown --resize {self.resize!r}; choose from {', '.join(RESIZES)}")
        for flag, values in (("--mean", self.mean), ("--std", self.std)):
            if values is not None and not (len(values) in (1, 3) and np.isfinite(values).all()):
                raise InputError(f"{flag} takes one number or three, not {list(values)}")
        if self.std is not None and min(self.std) <= 0:
            raise InputError(f"--std must be above 0, not {list(self.std)}")


def channel_axis(specs: Sequence[InputSpec]) -> int | None:
    """1 or 3 if the model takes one batch of images, and otherwise None."""
    shape = specs[0].shape
    if len(specs) > 1 or shape is None or len(shape) != 4:
        return None
    if specs[0].dtype.kind != "f" and specs[0].dtype != np.uint8:
        return None
    candidates = ((1, 3), (3, 3), (1, 1), (3, 1), (1, None))
    return next((axis for axis, size in candidates if shape[axis] == size), None)


class Recipe:
    def __init__(self, specs: Sequence[InputSpec], preprocessing: Preprocessing) -> None:
        axis, self.spec = channel_axis(specs), specs[0]
        if axis is None or self.spec.shape is None:
            raise InputError(
                f"the model takes {', '.join(map(str, specs))}, not one batch of images; "
                "save its inputs as .npy or .npz"
            )
        self._channels_last = axis == 3
        self._channels = self.spec.shape[axis] or 3
        height, width = self.spec.shape[1:3] if self._channels_last else self.spec.shape[2:]
        self.size = (width or DEFAULT_SIZE, height or DEFAULT_SIZE)
        self.batch = self.spec.shape[0] or 1
        self._settings = preprocessing
        self._preset = preprocessing.preset or (
            "imagenet" if self.spec.dtype.kind == "f" else "raw"
        )
        self._mean, self._std = self._normalization()
        if self.spec.dtype.kind != "f" and (
            self._mean.any() or np.any(np.abs(self._std - 1) > 1e-6)
        ):
            raise InputError(f"{self.spec} takes plain pixels; use --preprocess raw")

    def __str__(self) -> str:
        settings = self._settings
        scaling = self._preset
        if settings.mean is not None or settings.std is not None:
            mean, std = (",".join(f"{v:.4g}" for v in a) for a in (self._mean, self._std))
            scaling = f"(pixel - {mean}) / {std}"
        colours = "grey" if self._channels == 1 else "BGR" if settings.bgr else "RGB"
        layout = "NHWC" if self._channels_last else "NCHW"
        return f"{settings.resize} to {self.size[1]}x{self.size[0]}, {colours}, {layout}, {scaling}"

    def apply(self, image: Image.Image, generator: np.random.Generator | None) -> Array:
        image = image.convert("L" if self._channels == 1 else "RGB")
        pixels = np.atleast_3d(np.asarray(self._resized(image, generator)))
        if generator and generator.random() < 0.5:
            pixels = pixels[:, ::-1]
        planes = np.ascontiguousarray(pixels.transpose(2, 0, 1)[:: -1 if self._settings.bgr else 1])
        values = (planes - self._mean[:, None, None]) / self._std[:, None, None]
        values = values.transpose(1, 2, 0) if self._channels_last else values
        return np.ascontiguousarray(values[None], self.spec.dtype)

    def _normalization(self) -> list[Array]:
        """The mean and deviation for pixels from 0 to 255."""
        given = (self._settings.mean, self._settings.std)
        custom = [value for values in given if values is not None for value in values]
        unit = 1 if self._preset == "raw" or max(custom, default=0) > 1 else 255
        defaults = PRESETS[self._preset]
        if custom and self._settings.preset is None:
            defaults = PRESETS["raw" if unit == 1 else "unit"]
        result = []
        for values, default in zip(given, defaults):
            ordered = np.array(default[:: -1 if self._settings.bgr else 1]) * 255
            scaled = ordered if values is None else np.array(values) * unit
            result.append(
                (scaled.mean(keepdims=True) if self._channels == 1 else scaled).astype("f")
            )
        return result

    def _resized(self, image: Image.Image, generator: np.random.Generator | None) -> Image.Image:
        whole, wanted = np.array(image.size, float), np.array(self.size)
        box = wanted * np.min(whole / wanted) if self._settings.resize == "crop" else whole
        place = np.array([0.5, 0.5])
        if generator:
            zoom = math.sqrt(generator.uniform(_SMALLEST_CROP, 1.2))
            box, place = box * zoom * np.exp(generator.uniform(-0.12, 0.12, 2)), generator.random(2)
        box = np.minimum(box, whole)
        left, top = (whole - box) * place
        region = (left, top, min(left + box[0], whole[0]), min(top + box[1], whole[1]))
        if self._settings.resize != "letterbox":
            return image.resize(self.size, Image.Resampling.BILINEAR, region)
        inner = np.maximum(np.round(box * np.min(wanted / box)), 1).astype(int)
        canvas = Image.new(image.mode, self.size, (_LETTERBOX_GREY,) * self._channels)
        corner = (wanted - inner) // 2
        picture = image.resize((inner[0], inner[1]), Image.Resampling.BILINEAR, region)
        canvas.paste(picture, (corner[0], corner[1]))
        return canvas


def image_samples(count: int, load: Callable[[int], Image.Image], recipe: Recipe) -> Samples:
    rows = _ImageRows(count, load, recipe)
    return Grouped(rows, recipe.batch) if recipe.batch > 1 else rows


class _ImageRows(Samples):
    augments = True

    def __init__(self, count: int, load: Callable[[int], Image.Image], recipe: Recipe) -> None:
        self._count, self._load, self._recipe = count, load, recipe

    def __len__(self) -> int:
        return self._count

    def read(self, index: int, generator: np.random.Generator | None = None) -> Feed:
        return {self._recipe.spec.name: self._recipe.apply(self._load(index), generator)}
