"""The fit's matrix products, on ONNX Runtime: the provider's GPU, or the CPU's widest kernels."""

from dataclasses import replace

import numpy as np
from onnx import helper

from onnx_musco.arrays import Array
from onnx_musco.graph.network import Network, typed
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
            gemm = helper.make_node(
                "Gemm", ["a", "b"], ["y"], transA=int(flips[0]), transB=int(flips[1])
            )
            a, b, y = (typed(name, np.float32, [None, None]) for name in "aby")
            network = replace(Network.empty(13), nodes=(gemm,), inputs=(a, b), outputs=(y,))
            self._sessions[flips] = Session(network, self._device, arena=False)
        operands = (
            np.ascontiguousarray(m.T if flip else m) for m, flip in zip((left, right), flips)
        )
        return np.asarray(self._sessions[flips].run(dict(zip("ab", operands)))["y"])
