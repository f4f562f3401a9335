"""Replace random operators by look-ups in seeded tables, so that two models can be compared.

A table depends only on the name of the operator's output. So the original, a compressed copy
and any part that is cut out of either draw the same noise, in every run.
"""

import functools
import zlib
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import onnxruntime
from onnx import GraphProto, NodeProto, TensorProto, helper, parser

from onnx_musco.arrays import Array
from onnx_musco.events import warn
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.network import Network, attributes, is_standard, subgraphs
from onnx_musco.runtime.providers import CPU

# A prime, so that the noise does not repeat in step with any axis.
_TABLE_SIZE = 65537
_OLDEST_OPSET = 9
_SOURCES = ("RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike")


def with_fixed_noise(network: Network) -> Network:
    if network.opset < _OLDEST_OPSET or not any(_random(network.nodes, network, loops=False)):
        return network
    g = _NoiseBuilder(network, keep_nodes=False)
    g.rewrite(network.nodes)
    return g.built()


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


class _NoiseBuilder(Builder):
    """Writes only operators whose form has not changed since opset 9."""

    def rewrite(self, nodes: Iterable[NodeProto]) -> None:
        """A loop is left alone: the same noise in each turn would change what it computes."""
        for node in nodes:
            if _is_random(node, self.network.constants):
                for name, value in zip(node.output, self._outputs(node)):
                    if name:
                        self.Identity(value, output=name)
                continue
            copy = self.copy(node)
            for graph in subgraphs(copy) if node.op_type == "If" else ():
                outer, self.nodes = self.nodes, []
                self.rewrite(graph.node)
                del graph.node[:]
                graph.node.extend(self.nodes)
                self.nodes = outer

    def _outputs(self, node: NodeProto) -> list[str]:
        g, given = self, attributes(node)
        generator = np.random.default_rng(zlib.crc32(node.output[0].encode()))
        if node.op_type == "Multinomial":
            # The largest logit after Gumbel noise is a draw from their softmax.
            rows = g.Reshape(g.real(node.input[0]), [0, 1, -1])
            logits = g.Tile(rows, [1, given.get("sample_size", 1), 1])
            noise = _look_up(g, generator.gumbel(size=_TABLE_SIZE), g.Shape(logits))
            drawn = g.ArgMax(g.Add(logits, noise), axis=2, keepdims=0)
            return [g.Cast(drawn, to=given.get("dtype", TensorProto.INT32))]
        if "Normal" in node.op_type:
            table = generator.normal(given.get("mean", 0), given.get("scale", 1), _TABLE_SIZE)
        else:
            table = generator.uniform(given.get("low", 0), given.get("high", 1), _TABLE_SIZE)
        shape = g.Shape(node.input[0]) if node.input else g.constant(given["shape"])
        values, masks = _look_up(g, table, shape), []
        if node.op_type == "Bernoulli":
            values = g.node(_bernoulli_comparison(), values, g.real(node.input[0]))
        if node.op_type == "Dropout":
            ratio = g.real(node.input[1]) if node.input[1] else 0.5
            share = g.Sub(1.0, g.Mul(ratio, g.real(node.input[2])))
            masks = [g.Less(values, share)]
            values = g.Mul(g.real(node.input[0]), g.Div(g.real(masks[0]), share))
        dtype = given.get("dtype") or (node.input and self._types.get(node.input[0]))
        return [g.Cast(values, to=dtype or TensorProto.FLOAT), *masks]

    @functools.cached_property
    def _types(self) -> dict[str, int]:
        return dict(_element_types(self.network.inferred()))


def _look_up(g: Builder, table: Array, shape: str) -> str:
    """The table, repeated until it fills the shape."""
    one = helper.make_tensor("one", TensorProto.FLOAT, [1], [1])
    ones = g.Reshape(g.ConstantOfShape(shape, value=one), [-1])
    repeated = g.Tile(table.astype(np.float32), g.Add(g.Div(g.Shape(ones), [_TABLE_SIZE]), [1]))
    return g.Reshape(g.Gather(repeated, g.NonZero(ones)), shape)


@functools.cache
def _bernoulli_comparison() -> str:
    """ONNX Runtime 1.32 draws 1 with probability 1 - p, against the standard. We do as it does."""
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
