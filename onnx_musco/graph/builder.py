"""Write nodes into a network: `g.Mul(x, 2.0)` adds one, and returns its output's name."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper

from onnx_musco.arrays import Array, Shape
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, edited, typed
from onnx_musco.graph.opsets import former_attributes

END = 2**62
"""A Slice that ends here takes all the rest."""
Operand = str | float | Sequence[Any] | Array
"""A tensor's name, or a constant. Python's numbers become float32 or int64."""


class Builder:
    """Takes operators as the newest opset spells them, and writes them in the network's own.

    `tensors` describes the network's tensors in one run. Ranks, and which axes have size 1, may
    be taken from it. Other sizes must come from Shape. New names start with `scope`.

    New nodes follow the network's. A rewrite starts without `keep_nodes`, and copies what stays.
    """

    def __init__(
        self, network: Network, tensors: Tensors | None = None, keep_nodes: bool = True
    ) -> None:
        self.network, self.tensors = network, tensors or {}
        self.nodes = list(network.nodes if keep_nodes else ())
        self.weights, self.inputs = dict(network.weights), list(network.inputs)
        self.names, self.scope = network.names(self.tensors), "added"
        self._opset = network.opset

    def __getattr__(self, op_type: str) -> Callable[..., str]:
        if not op_type[0].isupper():
            raise AttributeError(op_type)
        return functools.partial(self.node, op_type)

    def node(self, op_type: str, *operands: Operand, **given: Any) -> str:
        return self.node_with_outputs(op_type, 1, *operands, **given)[0]

    def node_with_outputs(
        self,
        op_type: str,
        count: int,
        *operands: Operand,
        label: str = "",
        name: str = "",
        output: str = "",
        **given: Any,
    ) -> list[str]:
        """The node and its outputs get free names like `label`, or exactly `name` and `output`."""
        fresh = functools.partial(self.names.fresh, label or f"{self.scope}/{op_type}")
        outputs = [output or fresh(), *(fresh() for _ in range(count - 1))]
        if former := former_attributes(op_type, self._opset):
            given |= {key: np.asarray(value).tolist() for key, value in zip(former, operands[1:])}
            operands = operands[:1]
        inputs = [self.constant(operand) for operand in operands]
        name = name or (fresh() if output else outputs[0])
        self.nodes.append(helper.make_node(op_type, inputs, outputs, name, **given))
        return outputs

    def copy(self, node: NodeProto, inputs: Iterable[Operand] | None = None) -> NodeProto:
        """Add a copy of a node, which may still be changed."""
        self.nodes.append(edited(node, None if inputs is None else [*map(self.constant, inputs)]))
        return self.nodes[-1]

    def replacing(self, wanted: Callable[[NodeProto], object]) -> Iterator[NodeProto]:
        """Write the network anew, but for the `wanted` nodes, which the caller writes."""
        self.nodes = []
        for node in self.network.nodes:
            if wanted(node):
                yield node
            else:
                self.nodes.append(node)

    def rename_last(self, output: str) -> None:
        """Give the last node's output that name."""
        self.nodes[-1].output[0] = output

    def named(self, tensor: str, wanted: str) -> str:
        return self.Identity(tensor, label=wanted)

    def constant(self, operand: Operand, label: str = "") -> str:
        if isinstance(operand, str):
            return operand
        array = np.asarray(operand)
        if not isinstance(operand, np.ndarray):
            array = array.astype(np.float32 if array.dtype.kind == "f" and array.size else np.int64)
        name = self.names.fresh(label or f"{self.scope}/constant")
        self.weights[name] = array
        return name

    def input(self, wanted: str, dtype: Any, shape: Sequence[int | None] | None = None) -> str:
        name = self.names.fresh(wanted)
        self.inputs.append(typed(name, dtype, shape))
        return name

    def shape(self, tensor: str) -> Shape:
        return self.tensors[tensor].shape

    def rank(self, tensor: str) -> int:
        return len(self.shape(tensor))

    def like(self, values: str, tensor: str) -> str:
        return self.Reshape(values, self.Shape(tensor))

    def sum(self, values: str, axes: Iterable[int], keepdims: int = 1) -> str:
        axes = list(axes)
        return self.ReduceSum(values, axes, keepdims=keepdims) if axes else values

    def real(self, values: str) -> str:
        return self.Cast(values, to=TensorProto.FLOAT)

    def unbroadcast(self, gradient: str, operand: str, result: Shape) -> str:
        """Sum a gradient of shape `result` down to the shape of `operand`."""
        extra = len(result) - self.rank(operand)
        sizes = enumerate(self.shape(operand), start=extra)
        ones = [axis for axis, size in sizes if size == 1 and result[axis] != 1]
        return self.sum(self.sum(gradient, ones), range(extra), keepdims=0)

    def sliced(self, values: str, axis: int, start: int, stop: int, step: int = 1) -> str:
        return self.Slice(values, [start], [stop], [axis], [step])

    def built(self) -> Network:
        """The network as it now stands, with what no output needs still in it."""
        nodes, inputs = tuple(self.nodes), tuple(self.inputs)
        return replace(self.network, nodes=nodes, weights=self.weights, inputs=inputs)

    def finish(self, outputs: Iterable[str] | None = None) -> Network:
        """The part that leads to `outputs`, which are the network's own by default."""
        return self.built().pruned() if outputs is None else self.built().computing(outputs)
