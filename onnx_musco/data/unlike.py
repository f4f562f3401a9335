"""Inputs that are unlike the user's samples, to see how far a model has specialized to those."""

from dataclasses import replace

import numpy as np

from onnx_musco.arrays import Feed
from onnx_musco.data.dataset import Dataset, InMemory, Samples
from onnx_musco.data.generated import Leaves, dead_leaves
from onnx_musco.data.images import ImageRows
from onnx_musco.data.text.corpus import Entry
from onnx_musco.data.text.samples import TextSamples

_IMAGES = 16
_TEXTS = 64
_LENGTH_FACTOR = 4
_MOST_WORDS = 100


def unlike(data: Dataset, seed: int) -> Dataset | None:
    """Generated images or texts. None for samples of any other kind."""
    source, generator = data.source.unwrapped(), np.random.default_rng(seed)
    made: Samples | None
    if isinstance(source, TextSamples):
        made, description = _texts(source, generator), "random words from the whole vocabulary"
    elif isinstance(source, ImageRows):
        made, description = Leaves(source.transform, _IMAGES, seed).batched(), "generated images"
    else:
        made, description = _image_arrays(data, generator), "generated images"
    if made is None or data.kind != "real":
        return None
    return replace(Dataset.of(made, description), stackable=data.stackable)


def _texts(source: TextSamples, generator: np.random.Generator) -> Samples | None:
    """Shorter and longer than the usual one."""
    if not len(words := source.tokenizer.words()):
        return None
    entries = source.corpus.entries
    usual = np.median([[len(text.split()) + 1 for text in each.texts] for each in entries], axis=0)
    count = _TEXTS // (len(usual) if source.apart else 1)
    lengths = usual * _LENGTH_FACTOR ** generator.uniform(-1, 1, (count, len(usual)))
    made = [
        Entry(line, tuple(" ".join(generator.choice(words, length)) for length in row))
        for line, row in enumerate(np.ceil(lengths).clip(1, _MOST_WORDS).astype(int))
    ]
    return replace(source, corpus=replace(source.corpus, entries=made))


def _image_arrays(data: Dataset, generator: np.random.Generator) -> Samples | None:
    """Nothing tells how such samples were prepared, so the images only get their range."""
    (name, first), *others = data.sample(0).items()
    axes = [axis for axis in (1, 3) if first.ndim == 4 and first.shape[axis] in (1, 3)]
    if others or not axes or len(first) > 1 or not np.isfinite(first).all():
        return None
    seen = np.concatenate([batch.feed[name].ravel() for batch in data[:_IMAGES].batches(1)])
    channels, height, width = np.moveaxis(first, axes[0], 1).shape[1:]

    def feed() -> Feed:
        image = dead_leaves(generator).convert("L" if channels == 1 else "RGB")
        pixels = np.atleast_3d(np.asarray(image.resize((width, height))))[None]
        values = np.interp(pixels, (0, 255), (seen.min(), seen.max()))
        return {name: np.ascontiguousarray(np.moveaxis(values, 3, axes[0]), first.dtype)}

    return InMemory({index: feed() for index in range(_IMAGES)}, _IMAGES)
