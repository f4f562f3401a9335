"""How an image becomes a model's input."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from PIL import Image

from onnx_musco.arrays import Array, Feed, Shape
from onnx_musco.data.spec import InputSpec, require_sample_size, spell
from onnx_musco.errors import InputError

PRESETS = {
    "imagenet": ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
    "unit": ((0.0,), (1.0,)),
    "signed": ((0.5,), (0.5,)),
    "raw": ((0.0,), (1 / 255,)),
}
RESIZES = ("crop", "letterbox", "stretch", "window")
DEFAULT_SIZE = 224
_LETTERBOX_GREY = 114
_SMALLEST_CROP = 0.4
# Networks that halve an image several times take only multiples of this.
_SIZE_STEP = 32


@dataclass(frozen=True)
class Preprocessing:
    """`mean` and `std` are in the model's channel order, for pixels from 0 to 1.

    If either has a value above 1, or the preset is raw, both are for pixels from 0 to 255.
    If it is `literal`, nothing is taken from the model or its task.
    """

    preset: str | None = None
    mean: Sequence[float] | None = None
    std: Sequence[float] | None = None
    resize: str | None = None
    bgr: bool = False
    literal: bool = field(default=False, compare=False)

    def __post_init__(self) -> None:
        choices = ("--preprocess", self.preset, PRESETS), ("--resize", self.resize, RESIZES)
        for flag, choice, known in choices:
            if choice not in (None, *known):
                raise InputError(f"unknown {flag} {choice!r}; choose from {', '.join(known)}")
        for flag, values in (("--mean", self.mean), ("--std", self.std)):
            if values is not None and not (len(values) in (1, 3) and np.isfinite(values).all()):
                raise InputError(f"{flag} takes one number or three, not {list(values)}")
        if self.std is not None and min(self.std) <= 0:
            raise InputError(f"--std must be above 0, not {list(self.std)}")


@dataclass(frozen=True)
class Convention:
    """The preprocessing where no option says otherwise.

    `mean` and `std` are in RGB order, for pixels from 0 to 1. `size` is the width and height for
    dynamic axes, and `share` is how much of each side a centre crop keeps. If `resize` is None,
    the task decides. Images are `mirrored_to` the next multiple of that many pixels. With
    `reduces_labels`, 0 in a mask is ignored, and its classes count from 1.
    """

    source: str
    mean: Sequence[float]
    std: Sequence[float]
    resize: str | None = "crop"
    size: tuple[int, int] | None = None
    share: float = 1.0
    resampling: Image.Resampling = Image.Resampling.BILINEAR
    bgr: bool = False
    antialias: bool = True
    mirrored_to: int = 0
    reduces_labels: bool = False


_IMAGENET = Convention("ImageNet's defaults", *PRESETS["imagenet"])


@dataclass(frozen=True, eq=False)
class Placement:
    """The `region` of a picture fills the `frame` of the input. Both: x1, y1, x2, y2, 0 to 1."""

    region: Array
    frame: Array

    def to_input(self, points: Array) -> Array:
        """(..., 2), from fractions of the picture."""
        (start, end), (first, last) = self.region.reshape(2, 2), self.frame.reshape(2, 2)
        return first + (points - start) / (end - start) * (last - first)

    def to_picture(self, points: Array) -> Array:
        return Placement(self.frame, self.region).to_input(points)


WHOLE = Placement(np.array([0.0, 0, 1, 1]), np.array([0.0, 0, 1, 1]))


def channel_axis(specs: Sequence[InputSpec]) -> int | None:
    """1 or 3 if the model takes one batch of images, and otherwise None."""
    shape = specs[0].shape
    others = [spec for spec in specs[1:] if not _is_pixel_mask(spec)]
    if others or shape is None or len(shape) != 4:
        return None
    if specs[0].dtype.kind != "f" and specs[0].dtype != np.uint8:
        return None
    candidates = ((1, 3), (3, 3), (1, 1), (3, 1), (1, None))
    return next((axis for axis, size in candidates if shape[axis] == size), None)


def _is_pixel_mask(spec: InputSpec) -> bool:
    return spec.name == "pixel_mask" and spec.takes((None, None, None))


class ImageTransform:
    """Resizes and normalizes an image for one model's input.

    Each option overrules its part of what the model's makers `stated`, or else the `usual`.
    """

    def __init__(
        self,
        specs: Sequence[InputSpec],
        options: Preprocessing,
        stated: Convention | None = None,
        usual: Convention = _IMAGENET,
    ) -> None:
        if options.literal:
            stated, usual = None, _IMAGENET
        axis, self.spec, self._masks = channel_axis(specs), specs[0], specs[1:]
        if axis is None or self.spec.shape is None:
            raise InputError(
                f"the model takes {', '.join(map(str, specs))}, not one batch of images; "
                "save its inputs as .npy or .npz"
            )
        floats = self.spec.dtype.kind == "f"
        self._options, self._stated = options, stated
        self._base = stated or usual
        if not floats:
            # Such a model scales its pixels itself.
            source = stated.source if stated else "the defaults"
            mean, std = PRESETS["raw"]
            self._base = replace(self._base, source=source, mean=mean, std=std)
        self._resize = options.resize or self._base.resize or usual.resize
        self._bgr, self.reduces_labels = options.bgr or self._base.bgr, self._base.reduces_labels
        self._mirrors = self._base.mirrored_to and self._resize == "window"
        self._channels_last = axis == 3
        self._channels = self.spec.shape[axis] or 3
        height, width = self.spec.shape[1:3] if self._channels_last else self.spec.shape[2:]
        default = self._base.size or usual.size or (DEFAULT_SIZE, DEFAULT_SIZE)
        self.size = (width or default[0], height or default[1])
        require_sample_size((self._channels, *self.size), self.spec.dtype, self._base.source)
        self.batch = self.spec.shape[0] or 1
        self._mean, self._std = self._normalization(self._channels)
        if not floats and (self._mean.any() or np.any(np.abs(self._std - 1) > 1e-6)):
            raise InputError(f"{self.spec} takes plain pixels; use --preprocess raw")

    def __str__(self) -> str:
        colours = "grey" if self._channels == 1 else "BGR" if self._bgr else "RGB"
        layout = "NHWC" if self._channels_last else "NCHW"
        resize = "mirrored window" if self._mirrors else self._resize
        return (
            f"{resize} to {self.size[1]}x{self.size[0]}, {colours}, {layout}, "
            f"{self._scaling()}; from {self._sources()}"
        )

    def with_usual(self, usual: Convention, smallest: Sequence[int]) -> "ImageTransform":
        """A window of free size is no larger than the `smallest` width and height."""
        if self._mirrors:
            step = self._base.mirrored_to
            width, height = ((min(side, DEFAULT_SIZE - 1) // step + 1) * step for side in smallest)
            usual = replace(usual, size=(width, height))
        elif (self._options.resize or usual.resize) == "window":
            width, height = (
                min(side // _SIZE_STEP * _SIZE_STEP or side, DEFAULT_SIZE) for side in smallest
            )
            usual = replace(usual, size=(width, height))
        return ImageTransform([self.spec, *self._masks], self._options, self._stated, usual)

    @property
    def detail(self) -> int | None:
        """The longer side that an image is scaled to. None if all its own pixels are needed."""
        return None if self._resize == "window" or not self._base.antialias else max(self.size)

    def feed(self, image: Image.Image, generator: np.random.Generator | None) -> Feed:
        pixels = np.atleast_3d(np.asarray(self.resized(image, generator)))
        if generator and generator.random() < 0.5:
            pixels = pixels[:, ::-1]
        planes = self._scaled(pixels, self._mean, self._std)
        values = planes.transpose(1, 2, 0) if self._channels_last else planes
        feed = {self.spec.name: np.ascontiguousarray(values[None], self.spec.dtype)}
        for spec in self._masks:
            _, height, width = spec.shape or (None, None, None)
            feed[spec.name] = np.ones(
                (1, height or self.size[1], width or self.size[0]), spec.dtype
            )
        return feed

    def resized(self, image: Image.Image, generator: np.random.Generator | None) -> Image.Image:
        image = image.convert("L" if self._channels == 1 else "RGB")
        return self._drawn(image, *self._layout(image.size, generator), self.size)

    def placement(self, size: tuple[int, int]) -> Placement:
        """Of a picture of that width and height, without augmentation."""
        region, frame = self._layout(size, None)
        return Placement(region / np.tile(size, 2), frame / np.tile(self.size, 2))

    def target(self, image: Image.Image, placement: Placement, shape: Shape) -> Array:
        """The image, placed and scaled as an input is, as one row of an output of `shape`."""
        full = (*shape, 1) if len(shape) == 2 else shape
        preferred = (2, 0) if self._channels_last or len(shape) == 2 else (0, 2)
        axes = [axis for axis in preferred if len(full) == 3 and full[axis] in (1, 3)]
        if not axes:
            raise InputError(
                f"the model's output of {spell(shape)} is not an image; "
                "save inputs and targets as .npz, or choose another --task"
            )
        height, width = full[1:] if axes[0] == 0 else full[:2]
        region = placement.region * np.tile(image.size, 2)
        frame = np.round(placement.frame * np.tile((width, height), 2)).astype(int)
        image = image.convert("L" if full[axes[0]] == 1 else "RGB")
        pixels = np.atleast_3d(np.asarray(self._drawn(image, region, frame, (width, height))))
        planes = self._scaled(pixels, *self._normalization(full[axes[0]]))
        return np.ascontiguousarray(np.moveaxis(planes, 0, axes[0]), np.float32).reshape(shape)

    def _scaled(self, pixels: Array, mean: Array, std: Array) -> Array:
        planes = np.ascontiguousarray(pixels.transpose(2, 0, 1)[:: -1 if self._bgr else 1])
        return (planes - mean[:, None, None]) / std[:, None, None]

    def _normalization(self, channels: int) -> list[Array]:
        """The mean and deviation for pixels from 0 to 255."""
        preset, given = self._options.preset, (self._options.mean, self._options.std)
        custom = [value for values in given if values is not None for value in values]
        raw = preset == "raw" or (preset is None and self.spec.dtype.kind != "f")
        unit = 1 if raw or max(custom, default=0) > 1 else 255
        if custom and not (preset or self._stated):
            preset = "raw" if unit == 1 else "unit"
        defaults = PRESETS[preset] if preset else (self._base.mean, self._base.std)
        result = []
        for values, default in zip(given, defaults):
            ordered = np.array(default[:: -1 if self._bgr else 1]) * 255
            scaled = ordered if values is None else np.array(values) * unit
            result.append((scaled.mean(keepdims=True) if channels == 1 else scaled).astype("f"))
        return result

    def _scaling(self) -> str:
        for name, preset in PRESETS.items():
            wanted = [np.array(values[:: -1 if self._bgr else 1]) * 255 for values in preset]
            if all(map(np.allclose, (self._mean, self._std), wanted)):
                return name
        mean, std = (",".join(f"{v:.4g}" for v in a) for a in (self._mean, self._std))
        return f"(pixel - {mean}) / {std}"

    def _sources(self) -> str:
        options = self._options
        given = [options.mean is not None, options.std is not None]
        scaled = options.preset or (all(given) if self._stated else any(given))
        sources = ["the options"] if options != Preprocessing() else []
        if scaled and (options.resize or not self._stated):
            return sources[0]
        return " and ".join([*sources, self._base.source])

    def _layout(
        self, size: tuple[int, int], generator: np.random.Generator | None
    ) -> tuple[Array, Array]:
        """A placement's region and frame, in pixels."""
        whole, wanted = np.array(size, float), np.array(self.size)
        if self._resize == "window" and (self._mirrors or np.all(whole >= wanted)):
            inner = np.minimum(size, wanted)
            start = np.round((whole - inner) * (generator.random(2) if generator else 0.5))
            return np.r_[start, start + inner], np.r_[0, 0, inner]
        cropped = self._resize in ("crop", "window")
        box = wanted * np.min(whole / wanted) if cropped else whole
        box, place = box * (1 if self._options.resize else self._base.share), np.array([0.5, 0.5])
        if generator:
            zoom = math.sqrt(generator.uniform(_SMALLEST_CROP, 1.2))
            box, place = box * zoom * np.exp(generator.uniform(-0.12, 0.12, 2)), generator.random(2)
        box = np.minimum(box, whole)
        start, inner = (whole - box) * place, wanted
        if self._resize == "letterbox":
            inner = np.maximum(np.round(box * np.min(wanted / box)), 1).astype(int)
        corner = (wanted - inner) // 2
        return np.r_[start, np.minimum(start + box, whole)], np.r_[corner, corner + inner]

    def _drawn(
        self, image: Image.Image, region: Array, frame: Array, size: tuple[int, int]
    ) -> Image.Image:
        left, top, right, bottom = frame.tolist()
        inner = (max(right - left, 1), max(bottom - top, 1))
        box = tuple(region.tolist())
        if self._base.antialias:
            picture = image.resize(inner, self._base.resampling, box)
        else:
            picture = image.transform(inner, Image.Transform.EXTENT, box, self._base.resampling)
        if inner == size:
            return picture
        if self._mirrors:
            margins = [(0, size[1] - inner[1]), (0, size[0] - inner[0]), (0, 0)]
            pixels = np.asarray(picture)
            return Image.fromarray(np.pad(pixels, margins[: pixels.ndim], "symmetric"))
        canvas = Image.new(image.mode, size, (_LETTERBOX_GREY,) * len(image.getbands()))
        canvas.paste(picture, (left, top))
        return canvas
