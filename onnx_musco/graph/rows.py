"""A layer's input and output tensors as rows: one for each output position."""

import math

import numpy as np

from onnx_musco.arrays import Array, Shape
from onnx_musco.graph.layer import Layer


def positions(layer: Layer, result: Shape) -> int:
    return math.prod(result) // layer.shape[0]


def pick(total: int, count: int, generator: np.random.Generator) -> Array:
    if count >= total:
        return np.arange(total)
    return np.sort(generator.choice(total, count, replace=False))


def channel_rows(tensor: Array, axis: int, picks: Array) -> Array:
    axis %= tensor.ndim
    planes = tensor.reshape(math.prod(tensor.shape[:axis]), tensor.shape[axis], -1)
    outer, inner = np.divmod(picks, planes.shape[2])
    return planes[outer, :, inner].astype(np.float32, copy=False)


def output_rows(layer: Layer, result: Array, picks: Array) -> Array:
    """(rows, out)."""
    return channel_rows(result, layer.form.output_axis, picks)


def patch_rows(layer: Layer, source: Array, result: Shape, picks: Array) -> Array:
    """What the kernel sees: (rows, taps, in), with the taps in packed order."""
    window = layer.form.window
    if window is None:
        return channel_rows(source, layer.form.input_axis, picks)[:, None]
    sample, *place = np.unravel_index(picks, (result[0], *result[2:]))
    index, inside = sample[:, None], np.ones((len(picks), 1), bool)
    for axis, size in enumerate(source.shape[2:]):
        all_taps = window.taps(axis, layer.shape[2 + axis], size, result[2 + axis])
        taps = all_taps[place[axis], :, None]
        index = (index[:, None] * size + np.maximum(taps, 0)).reshape(len(picks), -1)
        inside = (inside[:, None] & (taps >= 0)).reshape(len(picks), -1)
    if 4 * index.size < source.size // source.shape[1]:
        rows = channel_rows(source, 1, index.ravel()).reshape(*index.shape, -1)
    else:
        # With many rows to take, whole rows copy faster than scattered values.
        pixels = np.ascontiguousarray(np.moveaxis(source, 1, -1), np.float32)
        rows = pixels.reshape(-1, source.shape[1]).take(index, axis=0)
    rows[~inside] = 0
    return rows
