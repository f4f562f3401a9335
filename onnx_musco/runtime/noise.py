"""Replace random operators by look-ups in seeded tables, so that two models can be compared.

A table depends only on the name of the operator's output. So the original, a compressed copy
and any part that is cut out of either draw the same noise, in every run.
"""

import functools
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import onnxruntime
from onnx import GraphProto, NodeProto, TensorProto, helper, parser

from onnx_musco.arrays import Array
from onnx_musco.events import warn
from onnx_musco.graph.network import Network, attributes, edited, is_standard, subgraphs
from onnx_musco.runtime.providers import CPU

# A prime, so that the noise does not repeat in step with any axis.
_TABLE_SIZE = 65537
_OLDEST_OPSET = 9
_SOURCES = ("RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike")


def with_fixed_noise(network: Network) -> Network:
    if network.opset < _OLDEST_OPSET or not any(_random(network.nodes, network, loops=False)):
        return network
    rewriter = _Rewriter(network)
    nodes = tuple(rewriter.rewritten(network.nodes))
    return replace(network, nodes=nodes, weights={**network.weights, **rewriter.weights})


def warn_of_noise(network: Network) -> None:
    def listed(nodes: Iterable[NodeProto]) -> str:
        return ", ".join(sorted({node.op_type for node in nodes}))

    if not (drawing := listed(_random(network.nodes, network))):
        return
    if loose := listed(_random(with_fixed_noise(network).nodes, network)):
        warn(
            f"the noise of {loose} cannot be held fixed in a loop or below opset {_OLDEST_OPSET}, "
            "so it counts as error; export the model with its noise as an input"
        )
    else:
        warn(
            f"the noise of {drawing} is one fixed draw while fitting and scoring, which can "
            "flatter a score; to use many draws, export the model with its noise as an input"
        )


def _is_random(node: NodeProto, weights: Mapping[str, Array]) -> bool:
    if not is_standard(node):
        return False
    if node.op_type == "Dropout":
        training = "".join(node.input[2:3])
        return bool(training) and bool(weights.get(training, True))
    return node.op_type in (*_SOURCES, "Bernoulli", "Multinomial")


def _random(
    nodes: Iterable[NodeProto], network: Network, loops: bool = True
) -> Iterator[NodeProto]:
    for node in nodes:
        if _is_random(node, network.constants):
            yield node
        for graph in subgraphs(node) if loops or node.op_type == "If" else ():
            yield from _random(graph.node, network, loops)


class _Rewriter:
    """Writes only operators whose form has not changed since opset 9."""

    def __init__(self, network: Network) -> None:
        self._network, self._names = network, network.names()
        self._nodes: list[NodeProto] = []
        self.weights: dict[str, Array] = {}

    def rewritten(self, nodes: Iterable[NodeProto]) -> Iterator[NodeProto]:
        """A loop is left alone: the same noise in each turn would change what it computes."""
        for node in nodes:
            if _is_random(node, self._network.constants):
                self._nodes = []
                for name, value in zip(node.output, self._outputs(node)):
                    self._nodes += [helper.make_node("Identity", [value], [name])] if name else []
                yield from self._nodes
            elif node.op_type == "If":
                copy = edited(node)
                for graph in subgraphs(copy):
                    body = [edited(child) for child in self.rewritten(graph.node)]
                    del graph.node[:]
                    graph.node.extend(body)
                yield copy
            else:
                yield node

    def _outputs(self, node: NodeProto) -> list[str]:
        add, given = self._add, attributes(node)
        generator = np.random.default_rng(zlib.crc32(node.output[0].encode()))
        if node.op_type == "Multinomial":
            # The largest logit after Gumbel noise is a draw from their softmax.
            rows = add("Reshape", self._real(node.input[0]), [0, 1, -1])
            logits = add("Tile", rows, [1, given.get("sample_size", 1), 1])
            noise = self._look_up(generator.gumbel(size=_TABLE_SIZE), add("Shape", logits))
            drawn = add("ArgMax", add("Add", logits, noise), axis=2, keepdims=0)
            return [add("Cast", drawn, to=given.get("dtype", TensorProto.INT32))]
        if "Normal" in node.op_type:
            table = generator.normal(given.get("mean", 0), given.get("scale", 1), _TABLE_SIZE)
        else:
            table = generator.uniform(given.get("low", 0), given.get("high", 1), _TABLE_SIZE)
        shape = add("Shape", node.input[0]) if node.input else self._constant(given["shape"])
        values, masks = self._look_up(table, shape), []
        if node.op_type == "Bernoulli":
            values = add(_bernoulli_comparison(), values, self._real(node.input[0]))
        if node.op_type == "Dropout":
            ratio = self._real(node.input[1]) if node.input[1] else np.float32(0.5)
            share = add("Sub", np.float32(1), add("Mul", ratio, self._real(node.input[2])))
            masks = [add("Less", values, share)]
            values = add("Mul", self._real(node.input[0]), add("Div", self._real(masks[0]), share))
        dtype = given.get("dtype") or (node.input and self._types.get(node.input[0]))
        return [add("Cast", values, to=dtype or TensorProto.FLOAT), *masks]

    def _look_up(self, table: Array, shape: str) -> str:
        """The table, repeated until it fills the shape."""
        add, one = self._add, helper.make_tensor("one", TensorProto.FLOAT, [1], [1])
        ones = add("Reshape", add("ConstantOfShape", shape, value=one), [-1])
        repeats = add("Add", add("Div", add("Shape", ones), [_TABLE_SIZE]), [1])
        repeated = add("Tile", table.astype(np.float32), repeats)
        return add("Reshape", add("Gather", repeated, add("NonZero", ones)), shape)

    @functools.cached_property
    def _types(self) -> dict[str, int]:
        return dict(_element_types(self._network.inferred()))

    def _real(self, name: str) -> str:
        return self._add("Cast", name, to=TensorProto.FLOAT)

    def _add(self, op_type: str, *operands: Any, **given: Any) -> str:
        inputs = [each if isinstance(each, str) else self._constant(each) for each in operands]
        output = self._names.fresh(f"noise/{op_type}")
        self._nodes.append(helper.make_node(op_type, inputs, [output], output, **given))
        return output

    def _constant(self, value: Any) -> str:
        name = self._names.fresh("noise/constant")
        self.weights[name] = np.asarray(value, np.int64 if isinstance(value, list) else None)
        return name


@functools.cache
def _bernoulli_comparison() -> str:
    """ONNX Runtime 1.32 draws 1 with the chance 1 - p, against the standard. We do as it does."""
    model = parser.parse_model(
        '<ir_version: 8, opset_import: ["" : 15]> g (float[1] p) => (float[1] y) {y = Bernoulli(p)}'
    )
    session = onnxruntime.InferenceSession(model.SerializeToString(), providers=[CPU])
    return "Less" if session.run(None, {"p": np.ones(1, np.float32)})[0].all() else "Greater"


def _element_types(graph: GraphProto) -> Iterator[tuple[str, int]]:
    yield from ((tensor.name, tensor.data_type) for tensor in graph.initializer)
    for value in (*graph.input, *graph.output, *graph.value_info):
        if value.type.tensor_type.elem_type:
            yield value.name, value.type.tensor_type.elem_type
    for inner in (inner for node in graph.node for inner in subgraphs(node)):
        yield from _element_types(inner)
