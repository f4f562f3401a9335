"""Append nodes to a network: `graph.Mul(x, 2.0)` adds one, and returns its output's name."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, ValueInfoProto, helper

from onnx_musco.arrays import Array, Shape
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, attributes, typed

END = 2**62
Operand = str | float | Sequence[Any] | Array


class Builder:
    """`tensors` describes the network's own tensors in one run.

    Ranks, and which axes have size 1, may be taken from it. Other sizes must come from Shape.
    """

    def __init__(self, network: Network, tensors: Tensors) -> None:
        self.network, self.tensors = network, tensors
        self.nodes = list(network.nodes)
        self.weights = dict(network.weights)
        self.inputs = list(network.inputs)
        self._names = network.names(tensors)

    def __getattr__(self, op_type: str) -> Callable[..., str]:
        if not op_type[0].isupper():
            raise AttributeError(op_type)
        return functools.partial(self.node, op_type)

    def node(self, op_type: str, *operands: Operand, **given: Any) -> str:
        return self.node_with_outputs(op_type, 1, *operands, **given)[0]

    def node_with_outputs(
        self, op_type: str, count: int, *operands: Operand, **given: Any
    ) -> list[str]:
        outputs = [self._names.fresh(f"grad/{op_type}") for _ in range(count)]
        inputs = [self.constant(operand) for operand in operands]
        self.nodes.append(helper.make_node(op_type, inputs, outputs, outputs[0], **given))
        return outputs

    def named(self, tensor: str, wanted: str) -> str:
        name = self._names.fresh(wanted)
        self.nodes.append(helper.make_node("Identity", [tensor], [name], name))
        return name

    def constant(self, operand: Operand) -> str:
        if isinstance(operand, str):
            return operand
        array = np.asarray(operand)
        if not isinstance(operand, np.ndarray):
            array = array.astype(np.float32 if array.dtype.kind == "f" and array.size else np.int64)
        name = self._names.fresh("grad/constant")
        self.weights[name] = array
        return name

    def input(self, wanted: str, dtype: Any, shape: Sequence[int | None] | None = None) -> str:
        name = self._names.fresh(wanted)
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

    def finish(self, outputs: Iterable[str]) -> Network:
        return replace(
            self.network,
            nodes=tuple(self.nodes),
            weights=self.weights,
            inputs=tuple(self.inputs),
            outputs=tuple(ValueInfoProto(name=name) for name in dict.fromkeys(outputs)),
        ).pruned()


@dataclass(frozen=True)
class ForwardNode:
    """A forward node, and the gradient on each of its outputs (None where there is none)."""

    node: NodeProto
    gradients: Sequence[str | None]

    @property
    def inputs(self) -> Sequence[str]:
        return self.node.input

    @property
    def x(self) -> str:
        return self.node.input[0]

    @property
    def y(self) -> str:
        return self.node.output[0]

    @property
    def dy(self) -> str:
        return self.gradients[0] or ""

    @property
    def attributes(self) -> dict[str, Any]:
        return attributes(self.node)

    def get(self, attribute: str, default: Any = None) -> Any:
        return self.attributes.get(attribute, default)

    def optional(self, position: int) -> str:
        return self.node.input[position] if position < len(self.node.input) else ""


Gradients = Sequence[str | None]
"""One for each input, in order. Trailing inputs that have none may be left out."""
Rule = Callable[[Builder, ForwardNode], Gradients]
