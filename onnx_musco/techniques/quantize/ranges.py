"""The range of each activation that 8 bits should cover.

A wide range rounds every value coarsely, and a narrow one clips a few. The range that is taken
has the least squared error from both, on values drawn evenly from the samples.
"""

from collections import Counter
from collections.abc import Collection, Iterable

import numpy as np

from onnx_musco.arrays import Array, Feed
from onnx_musco.errors import InputError
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.network import Network
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session

Range = tuple[float, float]
"""The lowest and the highest value. Zero lies within it, so that padding is exact."""
_SIGMOID_IS_FLAT = 8.0
_VALUES_PER_SAMPLE = 2**13
_TAIL = 256
"""How many of the drawn values at each end are kept, and so may be clipped."""
_CLIPPING_WEIGHT = 4
"""Clipping errs one way and on the strongest values, while rounding errors cancel."""


def measure_ranges(
    network: Network, tensors: Collection[str], feeds: Iterable[Feed], device: Device
) -> dict[str, Range]:
    if not tensors:
        return {}
    session = Session(_drawing_from(network, tensors), device)
    tails, counts = {tensor: np.zeros(1, np.float32) for tensor in tensors}, Counter[str]()
    for feed in feeds:
        for tensor, values in zip(tensors, session.run(feed).values()):
            if not np.isfinite(values).all():
                raise InputError(
                    f"{tensor!r} is not finite on the samples; check them, or drop --quantize"
                )
            counts[tensor] += values.size
            ordered = np.sort(np.concatenate([tails[tensor], values]))
            tails[tensor] = np.delete(ordered, slice(_TAIL, max(len(ordered) - _TAIL, 0)))
    return {
        tensor: _least_error(np.clip(tail, *_unsaturated(network, tensor)), counts[tensor])
        for tensor, tail in tails.items()
    }


def _drawing_from(network: Network, tensors: Collection[str]) -> Network:
    """Its outputs are every so many values of each tensor, by an odd step to meet all channels."""
    g, drawn = Builder(network), []
    for tensor in tensors:
        values = g.Reshape(tensor, [-1])
        size = g.Shape(values)
        step = g.Add(g.Mul(g.Div(size, [2 * _VALUES_PER_SAMPLE]), [2]), [1])
        drawn.append(g.Slice(values, [0], size, [0], step))
    return g.finish(drawn)


def _least_error(tail: Array, count: int) -> Range:
    """`tail` has the lowest and the highest of `count` values."""
    values, shares = tail.astype(float), np.linspace(1, 0.05, 96)
    lows, highs = shares * min(values.min(), 0), shares * max(values.max(), 0)
    below = np.square(np.minimum(values - lows[:, None], 0)).sum(axis=1)
    above = np.square(np.maximum(values - highs[:, None], 0)).sum(axis=1)
    rounding = count * np.square((highs - lows[:, None]) / 255) / 12
    errors = rounding + _CLIPPING_WEIGHT * (below[:, None] + above)
    low, high = np.unravel_index(errors.argmin(), errors.shape)
    return float(lows[low]), float(highs[high])


def _unsaturated(network: Network, tensor: str) -> Range:
    """Beyond these bounds a sigmoid, or a SiLU, gives the same for every value."""
    readers = [network.nodes[index] for index in network.readers.get(tensor, [])]
    gates = {node.output[0] for node in readers if node.op_type == "Sigmoid"}
    others = [node for node in readers if node.op_type != "Sigmoid"]
    gated = all(node.op_type == "Mul" and gates.intersection(node.input) for node in others)
    if not gates or not gated or tensor in network.output_names:
        return -np.inf, np.inf
    return -_SIGMOID_IS_FLAT, np.inf if others else _SIGMOID_IS_FLAT
