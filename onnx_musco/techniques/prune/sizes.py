"""Follow a graph's shape arithmetic, to tell constants from sizes that narrowing would change."""

import operator
from collections.abc import Callable, Collection
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from onnx import NodeProto
from onnx.numpy_helper import to_array

from onnx_musco.arrays import Array
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, attributes, is_standard

Dim = tuple[str, int]
"""A tensor, and one of its axes."""

_LONGEST = 64


@dataclass(frozen=True)
class Size:
    """One entry of a small tensor.

    `value` is None unless it is the same in every run. The entry is in proportion to each of
    `factors`, and depends on `others` in some other way. If `positive`, it is never one of the
    codes 0 and -1.
    """

    value: Any = None
    factors: tuple[Dim, ...] = ()
    others: frozenset[Dim] = frozenset()
    positive: bool = False

    @staticmethod
    def of(value: Any) -> "Size":
        return Size(value, positive=value > 0)

    @property
    def dims(self) -> frozenset[Dim]:
        return self.others.union(self.factors)


class Sizes:
    """Arrays of Size, for the small tensors of the nodes that it has been shown."""

    def __init__(self, network: Network, tensors: Tensors) -> None:
        self._constants, self._tensors = network.constants, tensors
        self.computed: dict[str, Array] = {}
        self._same_shape = set(network.constants)

    def entries(self, name: str) -> Array | None:
        if name in self.computed:
            return self.computed[name]
        info = self._tensors.get(name)
        if info is None or info.size > _LONGEST or info.dtype.kind not in "iubf":
            return None
        if name in self._constants:
            return _each(Size.of, self._constants[name])
        return np.full(info.shape, Size()) if len(info.shape) <= 1 else None

    def values(self, name: str) -> Array | None:
        """The tensor, if it is the same in every run."""
        if name in self._constants:
            return self._constants[name]
        entries = self.entries(name)
        if entries is None or any(entry.value is None for entry in entries.flat):
            return None
        values = [entry.value for entry in entries.flat]
        return np.array(values, self._tensors[name].dtype).reshape(entries.shape)

    def argument(self, node: NodeProto, position: int, name: str, default: Any = None) -> Any:
        """A list that is an attribute in old opsets and an input in new ones; None if it varies."""
        if position >= len(node.input) or not node.input[position]:
            return attributes(node).get(name, default)
        values = self.values(node.input[position])
        return None if values is None else values.ravel().tolist()

    def slices(self, node: NodeProto) -> dict[int, slice] | None:
        """What a Slice takes on each axis. None if that varies."""
        starts, ends = self.argument(node, 1, "starts"), self.argument(node, 2, "ends")
        if starts is None or ends is None:
            return None
        axes = self.argument(node, 3, "axes", range(len(starts)))
        steps = self.argument(node, 4, "steps", [1] * len(starts))
        if axes is None or steps is None:
            return None
        rank = len(self._tensors[node.input[0]].shape)
        return {axis % rank: slice(*part) for axis, *part in zip(axes, starts, ends, steps)}

    def measure(self, node: NodeProto, static_axes: Collection[int]) -> None:
        """Take note of a Shape node."""
        name, given = node.input[0], attributes(node)
        entries = [
            Size.of(length)
            if name in self._same_shape
            else Size(length if axis in static_axes else None, ((name, axis),), positive=length > 0)
            for axis, length in enumerate(self._tensors[name].shape)
        ]
        part = slice(given.get("start"), given.get("end"))
        self.computed[node.output[0]] = np.array(entries[part], object)
        self._same_shape.add(node.output[0])

    def follow(self, node: NodeProto) -> bool:
        """Whether the node is shape arithmetic that is understood."""
        info = self._tensors.get(node.output[0])
        if info is None or info.size > _LONGEST or not is_standard(node):
            return False
        if info.dtype.kind not in "iub" and node.op_type not in ("Concat", "Constant"):
            return False
        # A short list that is not understood, such as a Range, may be longer in the next run.
        same_shape = all(
            name in self._same_shape or (name in self._tensors and not self._tensors[name].shape)
            for name in node.input
            if name
        )
        result = self._result(node) if same_shape or node.op_type in ("Cast", "Concat") else None
        if result is None or np.size(result) != info.size:
            return False
        self.computed[node.output[0]] = np.reshape(result, info.shape)
        if same_shape:
            self._same_shape.add(node.output[0])
        return True

    def _result(self, node: NodeProto) -> Any:
        kind, given = node.op_type, attributes(node)
        inputs: list[Any] = [self.entries(name) for name in node.input if name]
        if any(entries is None for entries in inputs):
            return None
        if kind == "Constant":
            numbers = [v for name, v in given.items() if name.startswith(("value_i", "value_f"))]
            return _each(Size.of, np.array(numbers)) if numbers else None
        if kind in _ARITHMETIC and not given.get("fmod"):
            return _each(_ARITHMETIC[kind], *inputs)
        if kind == "Concat":
            return np.concatenate(inputs, given["axis"])
        # The rest move entries about, and must do so in the same way in every run.
        steering = inputs if kind == "ConstantOfShape" else inputs[1:]
        if any(entry.value is None or entry.dims for each in steering for entry in each.flat):
            return None
        output = self._tensors[node.output[0]]
        if kind == "Cast":
            exact = self._tensors[node.input[0]].dtype.kind == "i" and output.dtype.itemsize >= 4
            return inputs[0] if exact else None
        if kind in ("Identity", "Reshape", "Squeeze", "Unsqueeze"):
            return inputs[0]
        if kind == "Transpose":
            return inputs[0].transpose(given.get("perm"))
        if kind == "Gather":
            return inputs[0].take(self.values(node.input[1]), given.get("axis", 0))
        if kind == "Slice" and (slices := self.slices(node)):
            return inputs[0][tuple(slices.get(a, slice(None)) for a in range(inputs[0].ndim))]
        if kind == "ConstantOfShape" and "value" in given:
            return np.full(output.shape, Size.of(to_array(given["value"]).item()))
        return None


def _each(function: Callable[..., Size], *arrays: Array) -> Array:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _combined(function: Callable[..., Any], *sizes: Size, positive: bool = False) -> Size:
    values = [size.value for size in sizes]
    value = None if None in values else function(*values)
    dims = frozenset[Dim]().union(*(size.dims for size in sizes))
    return Size(value, (), dims, positive if value is None else value > 0)


def _product(left: Size, right: Size) -> Size:
    if Size.of(0) in (left, right):
        return Size.of(0)
    plain = _combined(operator.mul, left, right, positive=left.positive and right.positive)
    factors, others = left.factors + right.factors, left.others | right.others
    return Size(plain.value, factors, others, plain.positive)


def _quotient(left: Size, right: Size) -> Size:
    if right == Size.of(1):
        return left
    positive = left.positive and right.positive
    return _combined(lambda a, b: int(Fraction(a, b)), left, right, positive=positive)


def _sum(left: Size, right: Size) -> Size:
    if right == Size.of(0):
        return left
    return _combined(operator.add, left, right, positive=left.positive and right.positive)


def _equal(left: Size, right: Size) -> Size:
    if left.positive and right == Size.of(-1):
        return Size.of(False)
    return _combined(operator.eq, left, right)


def _chosen(condition: Size, yes: Size, no: Size) -> Size:
    if condition.value is not None and not condition.dims:
        return yes if condition.value else no
    return _combined(lambda c, a, b: a if c else b, condition, yes, no)


_ARITHMETIC: dict[str, Callable[..., Size]] = {
    "Add": _sum,
    "Div": _quotient,
    "Equal": _equal,
    "Mod": partial(_combined, operator.mod),
    "Mul": _product,
    "Neg": partial(_combined, operator.neg),
    "Sub": partial(_combined, operator.sub),
    "Where": _chosen,
}
