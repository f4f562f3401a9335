"""Add standard nodes to a graph, spelled as its opset wants them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from onnx import NodeProto, helper

from onnx_musco.arrays import Array
from onnx_musco.graph.network import Network

_AXES_BECAME_INPUT = {"ReduceSum": 13, "ReduceMean": 18, "ReduceMax": 18, "ReduceL2": 18}


class NodeWriter:
    """Each method returns the name of what it added, which starts with `scope`."""

    def __init__(self, network: Network) -> None:
        self._names, self._opset = network.names(), network.opset
        self.nodes: list[NodeProto] = []
        self.weights = dict(network.weights)
        self.scope = ""

    def add(self, op_type: str, *inputs: str, **given: Any) -> str:
        name = self._names.fresh(f"{self.scope}/{op_type}")
        self.nodes.append(helper.make_node(op_type, inputs, [name], name, **given))
        return name

    def integers(self, values: int | Sequence[int] | Array) -> str:
        return self._constant(np.array(values, np.int64))

    def number(self, value: float) -> str:
        return self._constant(np.array(value, np.float32))

    def reshape(self, source: str, *target: int) -> str:
        return self.add("Reshape", source, self.integers(target))

    def unsqueeze(self, source: str, *axes: int) -> str:
        return self.add("Unsqueeze", source, self.integers(axes))

    def slice(self, source: str, axis: int, start: int, stop: int, step: int = 1) -> str:
        bounds = (self.integers([value]) for value in (start, stop, axis, step))
        return self.add("Slice", source, *bounds)

    def reduce(self, op_type: str, source: str, axis: int, keep: bool = False) -> str:
        if self._opset < _AXES_BECAME_INPUT[op_type]:
            return self.add(op_type, source, axes=[axis], keepdims=int(keep))
        return self.add(op_type, source, self.integers([axis]), keepdims=int(keep))

    def top(self, source: str, count: int, largest: bool = True) -> tuple[str, str]:
        """Sorted values along the last axis, and their indices."""
        values = self.add("TopK", source, self.integers([count]), largest=int(largest))
        self.nodes[-1].output.append(indices := self._names.fresh(f"{values}/indices"))
        return values, indices

    def _constant(self, array: Array) -> str:
        name = self._names.fresh(f"{self.scope}/constant")
        self.weights[name] = array
        return name
