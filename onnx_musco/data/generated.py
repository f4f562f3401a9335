"""Stand-ins for real samples: "dead leaves" images, or noise where inputs are not images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from PIL import Image, ImageDraw, ImageFilter

from onnx_musco.arrays import Array, Feed
from onnx_musco.data.conventions import stated_convention
from onnx_musco.data.dataset import Dataset, Samples
from onnx_musco.data.images import ImageRows
from onnx_musco.data.model_notes import ModelNotes
from onnx_musco.data.pixels import ImageTransform, Preprocessing, channel_axis
from onnx_musco.data.spec import InputSpec
from onnx_musco.errors import InputError

_IMAGES = 720
_NOISE_SAMPLES = 64
_DYNAMIC_SIZE = 32
_CANVAS = 256


def generated_dataset(
    specs: Sequence[InputSpec], preprocessing: Preprocessing, seed: int, notes: ModelNotes
) -> Dataset:
    if channel_axis(specs) is None:
        return replace(Dataset.of(Noise(specs, seed, notes.batch), "random noise"), kind="noise")
    transform = ImageTransform(specs, preprocessing, stated_convention(notes))
    source = Leaves(transform, _IMAGES, seed).batched()
    return replace(Dataset.of(source, f"generated images ({transform})"), kind="generated")


@dataclass(eq=False)
class Leaves(ImageRows):
    seed: int

    def load(self, index: int) -> Image.Image:
        return dead_leaves(np.random.default_rng([self.seed, index]))

    def packed(self, members: Sequence[int]) -> Samples:
        return self


def dead_leaves(generator: np.random.Generator) -> Image.Image:
    """Overlapping shapes with power-law sizes and a small palette, shaded by 1/f noise."""
    colours = generator.integers(3, 12)
    tints = generator.normal(0, generator.uniform(5, 55), (colours, 3)) + generator.normal(0, 15, 3)
    palette = generator.uniform(10, 245, (colours, 1)) + tints
    count = int(np.exp(generator.uniform(np.log(30), np.log(500))))
    radii = np.minimum(
        generator.uniform(3, 14) / generator.uniform(1e-3, 1, count) ** 0.7, _CANVAS / 2
    )
    fills = palette[generator.integers(colours, size=count)] + generator.normal(0, 14, (count, 1))
    fills = np.clip(fills, 0, 255).astype(int).tolist()
    image = Image.new("RGB", (_CANVAS, _CANVAS), tuple(fills[0]))
    draw = ImageDraw.Draw(image)
    order = np.argsort(-radii * generator.uniform(0.2, 1, count))
    for outline, fill in zip(_outlines(radii[order], generator), fills):
        draw.polygon(outline, fill=tuple(fill))
    image = image.filter(ImageFilter.GaussianBlur(generator.uniform(0.3, 1.0)))
    shading = _pink_noise(generator, generator.uniform(1.4, 2.0)) * generator.uniform(10, 45)
    texture = _pink_noise(generator, generator.uniform(0.6, 1.3)) * generator.uniform(0, 25)
    texture *= _pink_noise(generator, 2.0) > generator.normal(0, 0.7)
    pixels = np.asarray(image) + (shading + texture)[:, :, None]
    return Image.fromarray(np.clip(pixels, 0, 255).astype(np.uint8))


def _outlines(radii: Array, generator: np.random.Generator) -> list[list[float]]:
    """Stretched and turned polygons, from triangles to near-ellipses."""
    count = len(radii)
    corners = generator.choice([3, 4, 4, 16, 16, 16], (count, 1))
    angles = (np.arange(16) * corners // 16 + 0.5) * 2 * np.pi / corners
    thinness = np.exp(-np.abs(generator.normal(0, generator.uniform(0.3, 1.8), (count, 1))))
    points = radii[:, None] * (np.cos(angles) / thinness**0.3 + 1j * thinness * np.sin(angles))
    turns = generator.uniform(0, np.pi) + generator.normal(0, generator.uniform(0, 2), (count, 1))
    centres = generator.uniform(0, _CANVAS, (count, 2)) @ np.array([[1], [1j]])
    outlines: list[list[float]] = (points * np.exp(1j * turns) + centres).view(float).tolist()
    return outlines


def _pink_noise(generator: np.random.Generator, slope: float) -> Array:
    frequency = np.hypot(np.fft.fftfreq(_CANVAS)[:, None], np.fft.rfftfreq(_CANVAS)).astype("f")
    frequency[0, 0] = np.inf
    white = generator.standard_normal((_CANVAS, 2 * frequency.shape[1]), np.float32)
    noise = scipy.fft.irfft2(white.view(np.complex64) / frequency**slope)
    return noise / noise.std()


class Noise(Samples):
    def __init__(self, specs: Sequence[InputSpec], seed: int, batch: int) -> None:
        self._specs, self._seed, self.batch = specs, seed, batch

    def __len__(self) -> int:
        return _NOISE_SAMPLES

    def read(self, index: int, generator: np.random.Generator | None = None) -> Feed:
        generator, feed = np.random.default_rng([self._seed, index]), {}
        for spec in self._specs:
            if spec.shape is None:
                raise InputError(f"{spec} declares no shape; give --data or --input-shape")
            shape = [
                (_DYNAMIC_SIZE if axis else 1) if size is None else size
                for axis, size in enumerate(spec.shape)
            ]
            # 1 is a valid token, token type and mask value alike.
            values = generator.standard_normal(shape) if spec.dtype.kind == "f" else np.ones(shape)
            feed[spec.name] = np.asarray(values, spec.dtype)
        return feed
