"""The fit's matrix products, on ONNX Runtime: the provider's GPU, or the CPU's widest kernels."""

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.network import Network
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session


class RuntimeMultiplier:
    def __init__(self, device: Device) -> None:
        self._device = device
        self._sessions: dict[tuple[bool, bool], Session] = {}

    def __call__(self, left: Array, right: Array) -> Array:
        # A transposed view goes in as it lies in memory, with Gemm's flag set.
        flips = left.strides[0] < left.strides[1], right.strides[0] < right.strides[1]
        if flips not in self._sessions:
            g = Builder(Network.empty(13))
            a, b = (g.input(name, np.float32, [None, None]) for name in "ab")
            g.Gemm(a, b, transA=int(flips[0]), transB=int(flips[1]), output="y")
            self._sessions[flips] = Session(g.finish(["y"]), self._device, arena=False)
        operands = left.T if flips[0] else left, right.T if flips[1] else right
        feed = dict(zip("ab", map(np.ascontiguousarray, operands)))
        return np.asarray(self._sessions[flips].run(feed)["y"])
