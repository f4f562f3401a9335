"""Which form of INT8 a provider runs fast, and runs right."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from onnx_musco.graph.builder import Builder
from onnx_musco.graph.network import Network
from onnx_musco.runtime.providers import CPU, Device
from onnx_musco.runtime.session import Session

FULL_LEVELS = 127
SAFE_LEVELS = 64
"""x86 without VNNI adds two products in 16 bits, and 2 × 255 × 64 still fits."""
_PER_CHANNEL_OPSET = 13


@dataclass(frozen=True)
class Scheme:
    levels: int
    """Weights are integers from -levels to levels."""
    symmetric: bool = False
    """TensorRT's form: int8 without an offset, only on layers' inputs, and float biases."""
    integer_operators: bool = False
    """Whether the provider has fast MatMulInteger and QLinearConv."""

    @staticmethod
    def of(device: Device, portable: bool = True) -> "Scheme":
        """Unless it is `portable`, a file may give wrong results on another CPU."""
        if device.memory == "cuda":
            return Scheme(FULL_LEVELS, symmetric=True)
        levels = SAFE_LEVELS if portable or overflows(FULL_LEVELS) else FULL_LEVELS
        return Scheme(levels, integer_operators=device.provider == CPU)

    def scales_by_channel(self, opset: int) -> bool:
        return self.integer_operators or has_channel_scales(opset)


def has_channel_scales(opset: int) -> bool:
    """Whether DequantizeLinear takes a scale for each channel."""
    return opset >= _PER_CHANNEL_OPSET


@cache
def overflows(levels: int) -> bool:
    """Whether this CPU gets the largest sums wrong, in a matrix product or in a convolution."""
    size, largest = 64, 255
    feed = {
        "rows": np.full((8, size), largest, np.uint8),
        "image": np.full((1, size, 4, 4), largest, np.uint8),
    }
    g = Builder(Network.empty(13))
    rows, image = (g.input(name, value.dtype, value.shape) for name, value in feed.items())
    matrix, step = np.full((size, size), levels, np.int8), float(size * levels)
    unsigned, signed = np.array(0, np.uint8), np.array(0, np.int8)
    sums = g.MatMulInteger(rows, matrix)
    kernel = matrix.reshape(size, size, 1, 1)
    means = g.QLinearConv(image, 1.0, unsigned, kernel, 1.0, signed, step, unsigned)
    found = Session(g.finish([sums, means]), Device(CPU, 1)).run(feed)
    return bool((found[sums] != size * largest * levels).any() or (found[means] != largest).any())
