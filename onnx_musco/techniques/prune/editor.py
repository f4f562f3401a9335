"""Change a network's nodes and constants, and leave alone what other nodes share."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from onnx import NodeProto

from onnx_musco.arrays import Array, Shape
from onnx_musco.graph.builder import Builder, Operand
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, edited, set_attributes
from onnx_musco.graph.opsets import input_position


class Editor:
    """A node is known by its first output. `kept` has the axis and indices that tensors keep."""

    def __init__(
        self, network: Network, tensors: Tensors, kept: Mapping[str, tuple[int, Array]]
    ) -> None:
        self.tensors, self.kept = tensors, kept
        self._network, self._g = network, Builder(network, keep_nodes=False)
        self._changed: dict[int, NodeProto] = {}
        self._added: dict[int, list[NodeProto]] = defaultdict(list)

    def finished(self) -> Network:
        self._g.nodes = [
            each
            for index, node in enumerate(self._network.nodes)
            for each in (*self._added.get(index, ()), self._changed.get(index, node))
        ]
        return self._g.finish()

    def shape(self, tensor: str) -> Shape:
        """The probed shape, once narrowed."""
        shape = list(self.tensors[tensor].shape)
        if tensor in self.kept:
            axis, indices = self.kept[tensor]
            shape[axis] = len(indices)
        return tuple(shape)

    def shrinks(self, tensor: str, axis: int) -> bool:
        return tensor in self.kept and self.kept[tensor][0] == axis

    def copy_of(self, node: NodeProto) -> NodeProto:
        """The copy that takes the node's place, and that may be changed."""
        index = self._network.producers[node.output[0]]
        if index not in self._changed:
            self._changed[index] = edited(self._network.nodes[index])
        return self._changed[index]

    def set_argument(self, node: NodeProto, name: str, values: Sequence[int]) -> None:
        """Set a list that is an attribute in old opsets and an input in new ones."""
        node, position = self.copy_of(node), input_position(node.op_type, self._network.opset, name)
        if position is None:
            set_attributes(node, **{name: values})
            return
        node.input.extend([""] * (position + 1 - len(node.input)))
        old = self.tensors.get(node.input[position])
        self.set_input(node, position, np.array(values, old.dtype if old else np.int64))

    def set_input(self, node: NodeProto, position: int, value: Array) -> None:
        node = self.copy_of(node)
        name = node.input[position]
        if self._constant(name) is None or not self._is_private(name):
            name = self._g.names.fresh(f"{name or node.name}/narrowed")
        node.input[position], self._g.weights[name] = name, value

    def take(self, node: NodeProto, position: int, axis: int, indices: Array) -> None:
        """Keep those indices of an input: now if it is a constant, or else in each run."""
        constant = self._constant(self.copy_of(node).input[position])
        if constant is None:
            self.insert(node, position, "Gather", indices.astype(np.int64), axis=axis)
        else:
            self.set_input(node, position, constant.take(indices, axis))

    def insert(
        self, node: NodeProto, position: int, op_type: str, *constants: Operand, **given: Any
    ) -> None:
        """Pass an input through a new node."""
        inputs = self.copy_of(node).input
        inputs[position] = self._before(node).node(op_type, inputs[position], *constants, **given)

    def set_entries(self, node: NodeProto, position: int, changes: Mapping[int, int]) -> None:
        """Overwrite some entries of a list of sizes that is computed."""
        name = self.copy_of(node).input[position]
        info, pieces = self.tensors[name], self._pieces(name, changes)
        if pieces is None:
            mask, values = np.ones(info.size, info.dtype), np.zeros(info.size, info.dtype)
            mask[list(changes)], values[list(changes)] = 0, list(changes.values())
            self.insert(node, position, "Mul", mask.reshape(info.shape))
            self.insert(node, position, "Add", values.reshape(info.shape))
        elif self._is_private(name):
            for place, piece in enumerate(pieces):
                if not isinstance(piece, str):
                    self.set_input(self._network.writer(name), place, piece)
        else:
            self.copy_of(node).input[position] = self._before(node).Concat(*pieces, axis=0)

    def _pieces(self, name: str, changes: Mapping[int, int]) -> list[str | Array] | None:
        """The changed inputs of the Concat that makes a list. Runtimes fuse that form best."""
        if not (concat := self._network.written_by(name, "Concat")):
            return None
        pieces: list[str | Array] = []
        start = 0
        for piece in concat.input:
            info, constant = self.tensors[piece], self._network.constants.get(piece)
            own = {at - start: size for at, size in changes.items() if 0 <= at - start < info.size}
            start += info.size
            if len(info.shape) != 1 or (constant is None and 0 < len(own) < info.size):
                return None
            if own:
                values = np.zeros(info.size, info.dtype) if constant is None else constant.copy()
                values[list(own)] = list(own.values())
            pieces.append(values if own else piece)
        return pieces

    def _is_private(self, name: str) -> bool:
        readers = self._network.readers.get(name, ())
        return len(readers) <= 1 and name not in self._network.output_names

    def _constant(self, name: str) -> Array | None:
        overridable = name in self._network.weights and name not in self._network.constants
        return None if overridable else self._g.weights.get(name)

    def _before(self, node: NodeProto) -> Builder:
        """The builder, set to write just ahead of that node."""
        self._g.nodes = self._added[self._network.producers[node.output[0]]]
        self._g.scope = self.copy_of(node).name
        return self._g
