"""The one shape evaluator: each tensor's shape, and the arithmetic that a graph does on shapes.

A probe shows the sizes of one run. Here they are products of unknowns, which tells a constant
from a coincidence, and each computed number knows which axes it measures.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from onnx import NodeProto, checker, defs, helper, shape_inference
from onnx.numpy_helper import from_array, to_array

from onnx_musco.arrays import Array
from onnx_musco.graph.axes import OPERATORS, RESHAPES, AxisMap, results
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, attributes, is_standard, reads, subgraphs, typed
from onnx_musco.graph.opsets import input_position
from onnx_musco.graph.sizes import ARITHMETIC, Dim, Entry, Size, product

_MOST_ENTRIES = 64


class Shapes:
    """Equal sizes are equal for every input. Others may be too, but that was not shown.

    `tensors` is a probe of `network`. `computed` has the results of its shape arithmetic.
    """

    def __init__(self, network: Network, tensors: Tensors) -> None:
        self.network, self.tensors = network, tensors
        self.computed: dict[str, Array] = {}
        self._shapes = {name: list(map(Size, w.shape)) for name, w in network.constants.items()}
        self._solved: dict[str, Size] = {}
        for value in network.inputs:
            dims = value.type.tensor_type.shape.dim
            labels = (dim.dim_param for dim in dims if dim.dim_param.isidentifier())
            named = {label: Size(1, (label,)) for label in labels}
            self._set(value.name, _declared(dims, named))
        for node in network.nodes:
            found = self._output_shapes(node) if self._is_described(node) else {}
            for name in node.output:
                self._set(name, found.get(name, []))

    def rank(self, name: str) -> int:
        return len(self.tensors[name].shape)

    def shape(self, name: str) -> list[Size]:
        return [self._resolved(size) for size in self._shapes[name]]

    def axes(self, node: NodeProto) -> AxisMap | None:
        """How the node treats axes. None if that is not known, or if its extra outputs are used."""
        extras, network = node.output[len(results(node)) :], self.network
        if any(name in network.readers or name in network.output_names for name in extras):
            return None
        rule = OPERATORS.get(node.op_type)
        return rule(self, node) if rule and self._is_described(node) else None

    def entries(self, name: str) -> Array | None:
        """An `Entry` for each number of a small tensor. What is not understood is an unknown."""
        info = self.tensors.get(name)
        if info is None or info.size > _MOST_ENTRIES or info.dtype.kind not in "iubf":
            return None
        if name in self.network.constants:
            return _each(Entry.of, self.network.constants[name])
        if name not in self.computed and len(info.shape) > 1:
            return None

        def resolved(entry: Entry, place: int) -> Entry:
            return replace(entry, size=self._resolved(entry.size or Size(1, (f"{name}({place})",))))

        places = np.arange(info.size).reshape(info.shape)
        return _each(resolved, self.computed.get(name, Entry()), places)

    def known(self, name: str) -> list[Any] | None:
        """The numbers of a small tensor, with None for each that may differ between runs."""
        entries = self.entries(name)
        return None if entries is None else [entry.fixed for entry in entries.flat]

    def values(self, name: str) -> Array | None:
        """The tensor, if it is the same in every run."""
        if name in self.network.constants:
            return self.network.constants[name]
        known, info = self.known(name), self.tensors[name]
        if known is None or None in known:
            return None
        return np.array(known, info.dtype).reshape(info.shape)

    def argument(self, node: NodeProto, name: str, default: Any = None) -> Any:
        """A list that is an attribute in old opsets and an input in new ones; None if it varies."""
        position = input_position(node.op_type, self.network.opset, name)
        if position is None or not any(node.input[position : position + 1]):
            return attributes(node).get(name, default)
        values = self.values(node.input[position])
        return None if values is None else values.ravel().tolist()

    def ranges(self, node: NodeProto) -> dict[int, slice] | None:
        """What a Slice or Gather takes on each axis, unless that varies or is not one range."""
        rank = self.rank(node.input[0])
        if node.op_type == "Gather":
            index, axis = self.values(node.input[1]), attributes(node).get("axis", 0)
            if index is None or index.size != 1:
                return None
            return {axis % rank: slice(index.item(), index.item() + 1 or None, 1)}
        starts, ends = self.argument(node, "starts"), self.argument(node, "ends")
        count = len(starts or ())
        axes = self.argument(node, "axes", range(count))
        steps = self.argument(node, "steps", [1] * count)
        if None in (starts, ends, axes, steps):
            return None
        return {axis % rank: slice(*part) for axis, *part in zip(axes, starts, ends, steps)}

    def dims_in(self, names: Iterable[str]) -> set[Dim]:
        """The axes whose lengths went into those tensors' values."""
        arrays = (self.computed[name] for name in names if name in self.computed)
        return {dim for entries in arrays for entry in entries.flat for dim in entry.dims}

    def dims_used(self, rewritten: Network) -> set[Dim]:
        """The axes whose lengths still have an effect in a rewritten and pruned copy."""
        users = (node for node in rewritten.nodes if node.output[0] not in self.computed)
        return self.dims_in([*rewritten.output_names, *(n for node in users for n in reads(node))])

    def constant_target(
        self, reshape: NodeProto, before: Mapping[int, Size], after: Mapping[int, Size]
    ) -> list[int] | None:
        """A Reshape's target once some axes of its input and output have those new sizes."""
        source = dict(enumerate(self.shape(reshape.input[0]))) | dict(before)
        result = dict(enumerate(self.shape(reshape.output[0]))) | dict(after)
        target = [s.fixed or (0 if source.get(axis) == s else -1) for axis, s in result.items()]
        # Where the exporter left the number of heads open, it stays open.
        for axis, size in enumerate(self.known(reshape.input[1]) or []):
            if size == -1 and axis not in after and -1 not in target:
                target[axis] = -1
        return target if target.count(-1) <= 1 else None

    def _is_described(self, node: NodeProto) -> bool:
        probed = all(name in self._shapes for name in node.input if name)
        probed &= all(name in self.tensors for name in results(node))
        return probed and is_standard(node) and not any(subgraphs(node))

    def _is_fixed(self, name: str) -> bool:
        return all(size.fixed is not None for size in self.shape(name))

    def _resolved(self, size: Size) -> Size:
        if self._solved.keys().isdisjoint(size.unknowns):
            return size
        parts = (self._solved.get(name, Size(1, (name,))) for name in size.unknowns)
        return self._resolved(product([Size(size.factor), *parts]))

    def _set(self, name: str, sizes: Sequence[Size | None]) -> None:
        """A size that is missing, or that the probe contradicts, becomes a new unknown."""
        if name not in self.tensors:
            return
        seen = self.tensors[name].shape
        if len(sizes) != len(seen):
            sizes = [None] * len(seen)
        self._shapes[name] = [
            size if size and size.fixed in (None, seen[axis]) else Size(1, (f"{name}[{axis}]",))
            for axis, size in enumerate(sizes)
        ]

    def _output_shapes(self, node: NodeProto) -> Mapping[str, Sequence[Size | None]]:
        output, info = node.output[0], self.tensors[node.output[0]]
        # A short list that is not understood, such as a Range, may be longer in the next run.
        is_fixed = node.op_type == "Shape" or all(self._is_fixed(n) for n in node.input if n)
        if info.size <= _MOST_ENTRIES and (is_fixed or node.op_type in ("Cast", "Concat")):
            entries = self._evaluated(node)
            if entries is not None and np.asarray(entries).size == info.size:
                self.computed[output] = np.reshape(entries, info.shape)
                if is_fixed:
                    return {output: list(map(Size, info.shape))}
        if node.op_type == "Reshape":
            return {output: self._reshaped(node)}
        # Which axes a Flatten carries is told from its output's shape.
        axes = None if node.op_type == "Flatten" else self.axes(node)
        if axes is None:
            return self.inferred(node, {})
        sizes = [self._carried(node, axes, axis) for axis in range(len(info.shape))]
        inferred = {} if all(sizes) else self.inferred(node, {})
        return {
            name: [own or other for own, other in zip(sizes, inferred.get(name) or sizes)]
            for name in results(node)
        }

    def _carried(self, node: NodeProto, axes: AxisMap, axis: int) -> Size | None:
        """Sizes that meet on an axis of the output are equal, unless one of them is broadcast."""
        seen = self.tensors[node.output[0]].shape[axis]
        meeting = [
            self._resolved(self._shapes[node.input[position]][own])
            for position, own in axes.sources(axis).items()
            if self.tensors[node.input[position]].shape[own] == seen
        ]
        spanning = [size for size in meeting if size.fixed != 1]
        for other in spanning[1:]:
            self._equate(spanning[0], other)
        if not spanning and axes.sized and (target := self.entries(node.input[-1])) is not None:
            spanning = [target[place].size for place, own in axes.sized.items() if own == axis]
        return next(iter(spanning or meeting), None)

    def _equate(self, first: Size, second: Size) -> None:
        first, second = self._resolved(first), self._resolved(second)
        for alone, other in ((second, first), (first, second)):
            name = alone.unknowns[0] if alone.unknowns else ""
            if alone == Size(1, (name,)) and name not in other.unknowns:
                self._solved[name] = other
                return

    def _reshaped(self, node: NodeProto) -> list[Size | None]:
        source, entries = self.shape(node.input[0]), self.entries(node.input[1])
        target = [] if entries is None else [entry.size for entry in entries.flat]
        if not attributes(node).get("allowzero"):
            target = [source[i] if size.fixed == 0 else size for i, size in enumerate(target)]
        given = product(size for size in target if size.fixed != -1)
        return [product(source).over(given) if size.fixed == -1 else size for size in target]

    def inferred(
        self, node: NodeProto, resized: Mapping[str, Sequence[Size]]
    ) -> dict[str, list[Size | None]]:
        """ONNX's own inference, with our unknowns as its named sizes, and some inputs `resized`."""
        labelled, types, data = dict[str, Size](), {}, {}
        for name in filter(None, node.input):
            shape, info = resized.get(name) or self.shape(name), self.tensors[name]
            labelled |= {repr(size): size for size in shape}
            dims = [repr(size) if size.unknowns else size.factor for size in shape]
            types[name] = typed(name, info.dtype, dims).type
            if info.size <= _MOST_ENTRIES and (values := self.values(name)) is not None:
                data[name] = from_array(values, name)
        opsets = [helper.make_opsetid("", self.network.opset)]
        try:
            schema = defs.get_schema(node.op_type, self.network.opset)
            found = shape_inference.infer_node_outputs(schema, node, types, data, None, opsets)
        except (checker.ValidationError, shape_inference.InferenceError, defs.SchemaError):
            return {}
        return {n: _declared(kind.tensor_type.shape.dim, labelled) for n, kind in found.items()}

    def _measured(self, name: str) -> Array:
        shape = self.shape(name)
        if self._is_fixed(name) and (name in self.computed or name in self.network.constants):
            return np.array([Entry.of(size.factor) for size in shape], object)
        lengths = enumerate(zip(shape, self.tensors[name].shape))
        entries = [Entry(size, ((name, a),), positive=seen > 0) for a, (size, seen) in lengths]
        return np.array(entries, object)

    def _evaluated(self, node: NodeProto) -> Any:
        """The entries of the node's output, if it is shape arithmetic that is understood."""
        kind, given, output = node.op_type, attributes(node), self.tensors[node.output[0]]
        if kind == "Shape":
            return self._measured(node.input[0])[given.get("start") : given.get("end")]
        if output.dtype.kind not in "iub" and kind not in ("Concat", "Constant"):
            return None
        inputs: list[Any] = [self.entries(name) for name in node.input if name]
        if any(entries is None for entries in inputs):
            return None
        if kind == "Constant":
            numbers = [v for name, v in given.items() if name.startswith(("value_i", "value_f"))]
            return _each(Entry.of, np.array(numbers)) if numbers else None
        if kind in ARITHMETIC and not given.get("fmod"):
            return _each(ARITHMETIC[kind], *inputs)
        if kind == "Concat":
            return np.concatenate(inputs, given["axis"])
        # The rest move entries about, and must do so in the same way in every run.
        steering = inputs if kind == "ConstantOfShape" else inputs[1:]
        if not all(entry.is_constant for each in steering for entry in each.flat):
            return None
        if kind == "Cast":
            exact = self.tensors[node.input[0]].dtype.kind == "i" and output.dtype.itemsize >= 4
            return inputs[0] if exact else None
        if kind in ("Identity", *RESHAPES):
            return inputs[0]
        if kind == "Transpose":
            return inputs[0].transpose(given.get("perm"))
        if kind == "Gather":
            return inputs[0].take(self.values(node.input[1]), given.get("axis", 0))
        if kind == "Slice" and (ranges := self.ranges(node)):
            return inputs[0][tuple(ranges.get(a, slice(None)) for a in range(inputs[0].ndim))]
        if kind == "ConstantOfShape" and "value" in given:
            return np.full(output.shape, Entry.of(to_array(given["value"]).item()))
        return None


def _declared(dims: Iterable[Any], named: Mapping[str, Size]) -> list[Size | None]:
    return [Size(dim.dim_value) if dim.dim_value > 0 else named.get(dim.dim_param) for dim in dims]


def _each(function: Callable[..., Entry], *arrays: Any) -> Array:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)
