"""ONNX Runtime's blocked CPU layout, (N, C / block, H, W, block), and a convolution in it."""

import functools
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
from onnx import helper

from onnx_musco.arrays import Array, Shape
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.network import Network
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import RuntimeFailure, Session

DOMAIN = "com.microsoft.nchwc"


@functools.cache
def block_size() -> int | None:
    """Found by reordering four channels, which pads them to a block. None where there is none."""
    graph = Builder(Network.empty(18))
    blocked = graph.ReorderInput(graph.input("x", np.float32, [1, 4, 1, 1]), domain=DOMAIN)
    try:
        session = Session(importing(graph.finish([blocked])), Device(), optimize=False)
        return int(session.run({"x": np.zeros((1, 4, 1, 1), np.float32)})[blocked].shape[1])
    except RuntimeFailure:
        return None


def importing(network: Network) -> Network:
    shell = deepcopy(network.shell)
    shell.opset_import.append(helper.make_opsetid(DOMAIN, 1))
    return replace(network, shell=shell)


def blocks_in_order(g: Builder, tensor: str, block: int, order: Array) -> str:
    """A transpose that keeps blocks whole. Gather uses every thread, and Transpose only one."""
    return g.Gather(g.Reshape(tensor, [-1, block]), order.ravel().astype(np.int32))


@dataclass(frozen=True)
class Geometry:
    source: Shape
    result: Shape
    weight: Shape
    strides: list[int]
    dilations: list[int]
    before: list[int]
    depthwise: bool

    @property
    def spans(self) -> list[int]:
        return [(size - 1) * step for size, step in zip(self.weight[2:], self.dilations)]

    @property
    def after(self) -> list[int]:
        """The padding that the kernel really reaches. Negative where input is left over."""
        columns = zip(self.result[2:], self.strides, self.spans, self.source[2:], self.before)
        return [(out - 1) * step + span + 1 - size - pad for out, step, span, size, pad in columns]

    @property
    def pads(self) -> list[int]:
        return self.before + [max(pad, 0) for pad in self.after]
