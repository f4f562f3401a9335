"""Each tensor's shape as products of unknowns, which tells equal sizes from a coincidence.

ONNX's own inference does most operators. It is taught here what it gives up on in every
transformer: targets that are computed from shapes, a -1 among unknowns, and two names for one size.
"""

import contextlib
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from onnx import NodeProto, checker, defs, helper, shape_inference
from onnx.numpy_helper import from_array

from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, attributes, is_standard, subgraphs, typed

ELEMENTWISE = frozenset(
    """
    Abs Add And Atan Cast Ceil Celu Clip Cos Div Elu Equal Erf Exp Floor Gelu Greater GreaterOrEqual
    HardSigmoid HardSwish Identity IsInf IsNaN LeakyRelu Less LessOrEqual Log Max Mean Min Mish Mod
    Mul Neg Not Or Pow PRelu Reciprocal Relu Round Selu Shrink Sigmoid Sign Sin Softplus Softsign
    Sqrt Sub Sum Swish Tanh ThresholdedRelu Where Xor
    """.split()  # noqa: SIM905
)
_LONGEST_SHAPE = 16


@dataclass(frozen=True)
class Size:
    """`factor` times each of `unknowns`, which are sorted."""

    factor: int
    unknowns: tuple[str, ...] = ()

    @property
    def fixed(self) -> int | None:
        return None if self.unknowns else self.factor

    def over(self, other: "Size") -> "Size | None":
        mine, theirs = Counter(self.unknowns), Counter(other.unknowns)
        if not other.factor or self.factor % other.factor or theirs - mine:
            return None
        return Size(self.factor // other.factor, tuple(sorted((mine - theirs).elements())))


def product(sizes: Iterable[Size]) -> Size:
    sizes = list(sizes)
    unknowns = sorted(name for size in sizes for name in size.unknowns)
    return Size(math.prod(size.factor for size in sizes), tuple(unknowns))


def sliced_ranges(network: Network, node: NodeProto, rank: int) -> dict[int, slice] | None:
    """What a Slice or Gather takes on each axis, unless that is computed or not one range."""
    given, constants = attributes(node), network.constants
    if any(name and name not in constants for name in node.input[1:]):
        return None
    if node.op_type == "Gather":
        indices = constants[node.input[1]]
        if indices.size != 1:
            return None
        return {given.get("axis", 0) % rank: slice(indices.item(), indices.item() + 1 or None, 1)}
    keys = ("starts", "ends", "axes", "steps")
    given |= {key: constants[name].tolist() for key, name in zip(keys, node.input[1:]) if name}
    count = len(given["starts"])
    ranges = map(slice, given["starts"], given["ends"], given.get("steps", [1] * count))
    return {axis % rank: taken for axis, taken in zip(given.get("axes", range(count)), ranges)}


class SymbolicShapes:
    """Equal sizes are equal for every input. Others may be too, but that was not shown."""

    def __init__(self, network: Network, tensors: Tensors) -> None:
        self._network, self._tensors = network, tensors
        self._shapes = {name: list(map(Size, w.shape)) for name, w in network.constants.items()}
        self._values = {
            name: list(map(Size, weight.ravel().tolist()))
            for name, weight in network.constants.items()
            if weight.dtype.kind == "i" and weight.ndim < 2 and weight.size <= _LONGEST_SHAPE
        }
        self._solved: dict[str, Size] = {}
        for value in network.inputs:
            declared = [
                Size(dim.dim_value)
                if dim.dim_value > 0
                else Size(1, (dim.dim_param,))
                if dim.dim_param.isidentifier()
                else None
                for dim in value.type.tensor_type.shape.dim
            ]
            self._set(value.name, declared)
        for node in network.nodes:
            self._visit(node)

    def shape(self, name: str) -> list[Size]:
        return [self._resolved(size) for size in self._shapes[name]]

    def values(self, name: str) -> list[Size] | None:
        """The entries of a short vector of sizes."""
        values = self._values.get(name)
        return None if values is None else [self._resolved(size) for size in values]

    def _resolved(self, size: Size) -> Size:
        parts = (
            self._resolved(self._solved[name]) if name in self._solved else Size(1, (name,))
            for name in size.unknowns
        )
        return product([Size(size.factor), *parts]) if size.unknowns else size

    def _set(self, name: str, sizes: Sequence[Size | None]) -> None:
        if name not in self._tensors:
            return
        seen = self._tensors[name].shape
        if len(sizes) != len(seen):
            sizes = [None] * len(seen)
        self._shapes[name] = [
            size if size and size.fixed in (None, seen[axis]) else Size(1, (f"{name}[{axis}]",))
            for axis, size in enumerate(sizes)
        ]

    def _visit(self, node: NodeProto) -> None:
        shapes: dict[str, list[Size | None]] = {}
        described = all(name in self._shapes for name in node.input if name)
        described &= node.output[0] in self._tensors
        if described and is_standard(node) and not any(subgraphs(node)):
            self._equate_operands(node)
            if node.op_type == "Reshape":
                shapes = {node.output[0]: self._reshaped(node)}
            else:
                shapes = self._inferred(node)
            if values := self._computed(node):
                self._values[node.output[0]] = values
        for name in node.output:
            self._set(name, shapes.get(name, []))

    def _equate_operands(self, node: NodeProto) -> None:
        """Sizes that meet in an operator are equal, unless one of them is broadcast."""
        rank = len(self._tensors[node.output[0]].shape)
        if node.op_type in ELEMENTWISE:
            axes = list(range(-rank, 0))
        elif node.op_type == "MatMul":
            axes = list(range(-rank, -2))
        elif node.op_type == "Concat":
            axes = [a - rank for a in range(rank) if a != attributes(node)["axis"] % rank]
        else:
            return
        for axis in axes:
            seen = self._tensors[node.output[0]].shape[axis]
            meeting = [
                self._shapes[name][axis]
                for name in node.input
                if name and self._tensors[name].shape[axis:][:1] == (seen,)
                if len(self._shapes[name]) >= -axis
            ]
            meeting = [size for size in meeting if self._resolved(size).fixed != 1]
            for size in meeting[1:]:
                self._equate(meeting[0], size)

    def _equate(self, first: Size, second: Size) -> None:
        first, second = self._resolved(first), self._resolved(second)
        for alone, other in ((second, first), (first, second)):
            name = alone.unknowns[0] if alone.unknowns else ""
            if alone == Size(1, (name,)) and name not in other.unknowns:
                self._solved[name] = other
                return

    def _inferred(self, node: NodeProto) -> dict[str, list[Size | None]]:
        shapes = {name: self.shape(name) for name in node.input if name}
        labelled = {repr(size): size for shape in shapes.values() for size in shape}
        types = {
            name: typed(
                name,
                self._tensors[name].dtype,
                [repr(s) if s.unknowns else s.factor for s in shape],
            ).type
            for name, shape in shapes.items()
        }
        constants = self._network.constants
        data = {
            name: from_array(constants[name], name)
            for name in shapes
            if name in constants and constants[name].size <= _LONGEST_SHAPE
        }
        failures = (checker.ValidationError, shape_inference.InferenceError, defs.SchemaError)
        with contextlib.suppress(*failures):
            opsets = [helper.make_opsetid("", self._network.opset)]
            schema = defs.get_schema(node.op_type, self._network.opset)
            found = shape_inference.infer_node_outputs(schema, node, types, data, None, opsets)
            return {
                name: [
                    Size(dim.dim_value) if dim.dim_value > 0 else labelled.get(dim.dim_param)
                    for dim in kind.tensor_type.shape.dim
                ]
                for name, kind in found.items()
            }
        return {}

    def _reshaped(self, node: NodeProto) -> list[Size | None]:
        source, target = self.shape(node.input[0]), self.values(node.input[-1])
        if target is None:
            return []
        if not attributes(node).get("allowzero"):
            target = [source[i] if size.fixed == 0 else size for i, size in enumerate(target)]
        given = product(size for size in target if size.fixed != -1)
        return [product(source).over(given) if size.fixed == -1 else size for size in target]

    def _computed(self, node: NodeProto) -> list[Size] | None:
        """The entries of the node's output, if it is arithmetic on shapes."""
        result, given = self._tensors[node.output[0]], attributes(node)
        if result.dtype.kind != "i" or len(result.shape) > 1 or result.size > _LONGEST_SHAPE:
            return None
        if node.op_type == "Shape":
            return self.shape(node.input[0])[given.get("start") : given.get("end")]
        operands = [self._entries(name) for name in node.input if name]
        if node.op_type in ("Cast", "Identity", "Reshape", "Squeeze", "Unsqueeze"):
            return self.values(node.input[0])
        if node.op_type == "Concat":
            return [size for operand in operands for size in operand]
        if node.op_type in ("Gather", "Slice") and node.input[0] in self._values:
            ranges = sliced_ranges(self._network, node, 1)
            return operands[0][ranges[0]] if ranges else None
        if node.op_type in ("Mul", "Div") and result.size == 1:
            (left,), (right,) = operands
            size = product([left, right]) if node.op_type == "Mul" else left.over(right)
            return [size] if size else None
        return None

    def _entries(self, name: str) -> list[Size]:
        count = min(self._tensors[name].size, _LONGEST_SHAPE)
        return self.values(name) or [Size(1, (f"{name}({i})",)) for i in range(count)]
