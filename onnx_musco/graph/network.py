"""A model whose weights are arrays held beside its graph, so that edits copy nothing."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, ValueInfoProto, helper
from onnx.numpy_helper import from_array

from onnx_musco.arrays import Array

MAX_INLINE_BYTES = 1_900_000_000
"""Protocol buffers end at 2 GB."""
_SMALLEST_EXTERNAL_BYTES = 1024
_EXTERNAL_ENTRY_BYTES = 200


def is_standard(node: NodeProto) -> bool:
    return node.domain in ("", "ai.onnx")


def attributes(node: NodeProto) -> dict[str, Any]:
    values = {item.name: helper.get_attribute_value(item) for item in node.attribute}
    return {
        name: value.decode(errors="replace") if isinstance(value, bytes) else value
        for name, value in values.items()
    }


def set_attributes(node: NodeProto, **values: Any) -> None:
    """Change a node in place. None removes an attribute."""
    others = [item for item in node.attribute if item.name not in values]
    del node.attribute[:]
    node.attribute.extend(others)
    node.attribute.extend(helper.make_attribute(k, v) for k, v in values.items() if v is not None)


def edited(node: NodeProto, inputs: list[str] | None = None) -> NodeProto:
    copy = deepcopy(node)
    if inputs is not None:
        copy.input[:] = inputs
    return copy


def subgraphs(node: NodeProto) -> Iterator[GraphProto]:
    for attribute in node.attribute:
        if attribute.HasField("g"):
            yield attribute.g
        yield from attribute.graphs


def reads(node: NodeProto) -> list[str]:
    """The node's inputs, and what its subgraphs take from outside."""
    names = [name for name in node.input if name]
    for graph in subgraphs(node):
        own = _defined(graph)
        inner = [name for child in graph.node for name in reads(child)]
        names += [name for name in [*inner, *(v.name for v in graph.output)] if name not in own]
    return names


def _defined(graph: GraphProto) -> set[str]:
    values = {value.name for value in graph.input} | {value.name for value in graph.initializer}
    return values.union(*(node.output for node in graph.node))


def _all_names(node: NodeProto) -> Iterator[str]:
    yield from (node.name, *node.output)
    for graph in subgraphs(node):
        yield from _defined(graph)
        for child in graph.node:
            yield from _all_names(child)


def typed(name: str, dtype: Any, shape: Sequence[int | str | None] | None = None) -> ValueInfoProto:
    element = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    return helper.make_tensor_value_info(name, element, shape)


class Names:
    """Hands out names that are not taken."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken = set(taken)
        self._suffixes: dict[str, int] = defaultdict(int)

    def reserve(self, names: Iterable[str]) -> None:
        self._taken.update(names)

    def fresh(self, wanted: str) -> str:
        name = wanted
        while name in self._taken:
            self._suffixes[wanted] += 1
            name = f"{wanted}_{self._suffixes[wanted]}"
        self._taken.add(name)
        return name


@dataclass(frozen=True, eq=False)
class Network:
    """`shell` has the versions and metadata. `nodes` are sorted. Nothing is edited in place."""

    shell: ModelProto
    nodes: tuple[NodeProto, ...]
    weights: Mapping[str, Array]
    inputs: tuple[ValueInfoProto, ...]
    outputs: tuple[ValueInfoProto, ...]

    @staticmethod
    def empty(opset: int) -> "Network":
        opsets = [helper.make_opsetid("", opset)]
        graph = GraphProto(name="graph")
        version = max(helper.find_min_ir_version_for(opsets), 4)
        shell = helper.make_model(graph, opset_imports=opsets, ir_version=version)
        return Network(shell, (), {}, (), ())

    @property
    def opset(self) -> int:
        imports = self.shell.opset_import
        return max((item.version for item in imports if item.domain in ("", "ai.onnx")), default=1)

    @property
    def output_names(self) -> list[str]:
        return [value.name for value in self.outputs]

    @property
    def weight_bytes(self) -> int:
        return sum(weight.nbytes for weight in self.weights.values())

    @cached_property
    def constants(self) -> dict[str, Array]:
        """The weights that a caller cannot override."""
        inputs = {value.name for value in self.inputs}
        return {name: weight for name, weight in self.weights.items() if name not in inputs}

    @cached_property
    def producers(self) -> dict[str, int]:
        return {name: i for i, node in enumerate(self.nodes) for name in node.output if name}

    @cached_property
    def readers(self) -> dict[str, list[int]]:
        readers = defaultdict(list)
        for index, node in enumerate(self.nodes):
            for name in reads(node):
                readers[name].append(index)
        return dict(readers)

    def writer(self, name: str) -> NodeProto:
        return self.nodes[self.producers[name]]

    def written_by(self, name: str, *op_types: str) -> NodeProto | None:
        """The tensor's node, if that is one of those standard operators."""
        node = self.writer(name) if name in self.producers else None
        return node if node and node.op_type in op_types and is_standard(node) else None

    def only_reader(self, name: str) -> NodeProto | None:
        readers = self.readers.get(name, [])
        alone = len(readers) == 1 and name not in self.output_names
        return self.nodes[readers[0]] if alone else None

    def followed_by(self, name: str, *op_types: str) -> NodeProto | None:
        """The tensor's only reader, if that is one of those standard operators."""
        node = self.only_reader(name)
        return node if node and node.op_type in op_types and is_standard(node) else None

    def added_to(self, name: str) -> list[str]:
        """The other terms, if a sum is all that reads this tensor."""
        reader = self.followed_by(name, "Add", "Sum")
        return [term for term in reader.input if term != name] if reader else []

    def downstream(self, tensors: Iterable[str], ignoring: Collection[str] = ()) -> set[str]:
        """Those tensors, and all that are computed from them, though not by those operators."""
        found = set(tensors)
        for node in self.nodes:
            if node.op_type not in ignoring and not found.isdisjoint(reads(node)):
                found.update(node.output)
        return found

    def names(self, reserved: Iterable[str] = ()) -> Names:
        inner = (name for node in self.nodes for name in _all_names(node))
        return Names([*inner, *reserved, *self.weights, *(value.name for value in self.inputs)])

    def computing(
        self, outputs: Iterable[str], inputs: Sequence[ValueInfoProto] | None = None
    ) -> "Network":
        """The part that leads to `outputs`, from the model's inputs or from those given."""
        wanted = tuple(ValueInfoProto(name=name) for name in dict.fromkeys(outputs))
        sources = self.inputs if inputs is None else tuple(inputs)
        return replace(self, inputs=sources, outputs=wanted).pruned()

    def pruned(self) -> "Network":
        given = {value.name for value in self.inputs}
        needed, kept, pending = set(), set(), self.output_names
        while pending:
            name = pending.pop()
            needed.add(name)
            index = None if name in given else self.producers.get(name)
            if index is not None and index not in kept:
                kept.add(index)
                pending += reads(self.nodes[index])
        weights = {
            name: self.weights[name] for name in sorted(needed | given) if name in self.weights
        }
        return replace(self, nodes=tuple(self.nodes[i] for i in sorted(kept)), weights=weights)

    def with_weights(self, weights: Mapping[str, Array]) -> "Network":
        cast = {name: value.astype(self.weights[name].dtype) for name, value in weights.items()}
        return replace(self, weights={**self.weights, **cast})

    def with_weights_as_inputs(self, names: Collection[str]) -> "Network":
        inputs = (typed(name, self.weights[name].dtype, self.weights[name].shape) for name in names)
        weights = {name: weight for name, weight in self.weights.items() if name not in names}
        return replace(self, weights=weights, inputs=(*self.inputs, *inputs))

    def metadata(self, key: str) -> str | None:
        return next((item.value for item in self.shell.metadata_props if item.key == key), None)

    def with_metadata(self, key: str, value: str | None) -> "Network":
        shell = deepcopy(self.shell)
        del shell.metadata_props[:]
        shell.metadata_props.extend(item for item in self.shell.metadata_props if item.key != key)
        if value is not None:
            shell.metadata_props.add(key=key, value=value)
        return replace(self, shell=shell)

    def to_proto(self) -> ModelProto:
        return self._proto(from_array(weight, name) for name, weight in self.weights.items())

    def skeleton(self) -> ModelProto:
        """The model with its large weights as inputs, for ONNX's tools that need only shapes."""
        large = [name for name, weight in self.constants.items() if weight.size > 64]
        return self.with_weights_as_inputs(large).to_proto()

    def inferred(self) -> GraphProto:
        """The graph with the types and shapes that ONNX can infer, and no large weights."""
        return onnx.shape_inference.infer_shapes(self.skeleton()).graph

    def file_bytes(self, external: bool = False) -> int:
        """The size of what `write` writes, or a few bytes a weight more."""
        headers = (TensorProto(name=name, dims=w.shape) for name, w in self.weights.items())
        moved = sum(
            external and w.nbytes >= _SMALLEST_EXTERNAL_BYTES for w in self.weights.values()
        )
        framing = 12 * (len(self.weights) + 1) + _EXTERNAL_ENTRY_BYTES * moved
        return int(self._proto(headers).ByteSize()) + self.weight_bytes + framing

    def write(self, path: Path, external: bool = False) -> list[Path]:
        """Write the model, and return its files. External weights go to `path` + `.data`."""
        if not external and self.weight_bytes <= MAX_INLINE_BYTES:
            path.write_bytes(self.to_proto().SerializeToString())
            return [path]
        data_path = external_data_path(path)
        tensors = []
        with data_path.open("wb") as file:
            for name, weight in self.weights.items():
                if weight.nbytes < _SMALLEST_EXTERNAL_BYTES or weight.dtype.kind not in "fiub":
                    tensors.append(from_array(weight, name))
                    continue
                file.write(bytes(-file.tell() % 64))
                element = helper.np_dtype_to_tensor_dtype(weight.dtype)
                tensor = TensorProto(name=name, dims=weight.shape, data_type=element)
                tensor.data_location = TensorProto.EXTERNAL
                place = {"location": data_path.name, "offset": file.tell(), "length": weight.nbytes}
                for key, value in place.items():
                    tensor.external_data.add(key=key, value=str(value))
                file.write(np.ascontiguousarray(weight).reshape(-1).view(np.uint8).data)
                tensors.append(tensor)
        onnx.save(self._proto(tensors), path, format="protobuf")
        return [data_path, path]

    def _proto(self, tensors: Iterable[TensorProto]) -> ModelProto:
        model = deepcopy(self.shell)
        model.graph.node.extend(self.nodes)
        model.graph.input.extend(self.inputs)
        model.graph.output.extend(self.outputs)
        for tensor in tensors:
            model.graph.initializer.append(tensor)
        if model.ir_version < 4:
            listed = (typed(name, w.dtype, w.shape) for name, w in self.constants.items())
            model.graph.input.extend(listed)
        return model


def external_data_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.data")
