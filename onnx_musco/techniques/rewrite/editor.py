"""What a rewrite is handed: a `Builder` that also knows the network's layers and shapes."""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np
from onnx import NodeProto

from onnx_musco.arrays import Array, Feed
from onnx_musco.graph.axes import ELEMENTWISE
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network, attributes, is_standard
from onnx_musco.graph.records import without_records
from onnx_musco.graph.shapes import Shapes
from onnx_musco.runtime.probe import probe

Rule = Callable[["Editor", NodeProto], None]
"""Writes the node's outputs in another way, or nothing. What is then unread goes by itself."""


class Editor(Builder):
    """One pass of one rule. `notes` is for a rule whose work spans several nodes.

    `layers` are those that may be replaced, by name. Each stage of a chain is one.
    """

    def __init__(self, network: Network, feed: Feed, spared: Collection[str] = ()) -> None:
        super().__init__(network, keep_nodes=False)
        self._feed = feed
        self.notes: dict[str, Any] = {}
        self.layers = {
            layer.name: layer
            for layer in find_layers(without_records(network))
            if layer.form.dtype == np.float32 and layer.name not in spared
        }

    @cached_property
    def shapes(self) -> Shapes:
        """This runs the model, so a rule asks for it last."""
        return Shapes(self.network, probe(self.network, self._feed))

    def rewritten(self, rule: Rule) -> Network:
        """The network itself, if the rule matches nowhere."""
        written = set[str]()
        for node in self.network.nodes:
            count, self.scope = len(self.nodes), node.name
            if is_standard(node) and written.isdisjoint(node.output):
                rule(self, node)
            written.update(name for new in self.nodes[count:] for name in new.output)
            if written.isdisjoint(node.output):
                self.nodes.append(node)
        return self.finish() if written else self.network

    def convolution(self, node: NodeProto | None) -> Layer | None:
        """The node as a layer, if it is a 2-D Conv without groups, and with explicit padding."""
        layer = self.layers.get(node.name) if node and node.op_type == "Conv" else None
        window = layer.form.window if layer and layer.form.groups == 1 else None
        return layer if window and window.auto_pad == "NOTSET" and len(window.axes) == 2 else None

    def conv_like(
        self, layer: Layer, source: str, weight: Array, bias: Array | None, **changes: Any
    ) -> str:
        """Add a Conv with the layer's attributes, but for `changes`. weight: (out, in, *kernel)."""
        name = self.names.fresh(f"{layer.name}/rewritten")
        inputs = [source, self.constant(np.ascontiguousarray(weight), f"{name}.weight")]
        inputs += [] if bias is None else [self.constant(np.array(bias), f"{name}.bias")]
        given = attributes(self.network.nodes[layer.nodes[0]]) | {"kernel_shape": weight.shape[2:]}
        if "pads" in changes:
            given.pop("auto_pad", None)
        return self.Conv(*inputs, name=name, **given | changes)

    def is_scalar(self, name: str) -> bool:
        return name in self.network.constants and self.weights[name].shape in ((), (1,))

    def activation(self, layer: Layer) -> tuple[list[NodeProto], str]:
        """The elementwise nodes that alone read the layer's output, and their result."""
        network, found, inner = self.network, list[NodeProto](), {layer.result}
        unread, closed = set(network.readers.get(layer.result, ())), ([*found], layer.result)
        while unread and inner.isdisjoint(network.output_names):
            unread.remove(index := min(unread))
            node = network.nodes[index]
            own = all(name in inner or self.is_scalar(name) for name in node.input if name)
            is_elementwise = node.op_type in ELEMENTWISE and is_standard(node)
            if not (own and is_elementwise and len(node.output) == 1):
                break
            found.append(node)
            inner.add(node.output[0])
            if not unread:
                closed = ([*found], node.output[0])
            unread.update(network.readers.get(node.output[0], ()))
        return closed

    def activated(self, layer: Layer, tensor: str) -> str:
        """Apply the layer's activation to another tensor."""
        copies, (nodes, result) = {layer.result: tensor}, self.activation(layer)
        for node in nodes:
            inputs = (copies.get(name, name) for name in node.input)
            copies[node.output[0]] = self.node(node.op_type, *inputs, **attributes(node))
        return copies[result]
