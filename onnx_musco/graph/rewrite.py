"""Write chains into a network in place of its layers."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from onnx import NodeProto

from onnx_musco.algebra.chain import Chain
from onnx_musco.algebra.method import StageLayout
from onnx_musco.algebra.methods import DENSE
from onnx_musco.arrays import Array
from onnx_musco.errors import MuscoError
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.layer import Form, Layer, swap_channels
from onnx_musco.graph.network import Network
from onnx_musco.graph.records import (
    ChainRecord,
    read_records,
    with_chain_records,
)

# Products of smaller values are subnormal, which many processors handle very slowly.
_NEGLIGIBLE = 1e-20


def with_chains(network: Network, chains: Mapping[Layer, Chain]) -> Network:
    """The layers must be this network's. Each keeps the name of its output."""
    dropped = {index for layer in chains for index in layer.nodes}
    kept = {index: [node] for index, node in enumerate(network.nodes) if index not in dropped}
    rest = tuple(node for (node,) in kept.values())
    needed = replace(network, nodes=rest).readers.keys() | {v.name for v in network.inputs}
    needed |= set(network.output_names)
    weights = {name: weight for name, weight in network.weights.items() if name in needed}
    writer = ChainWriter(replace(network, nodes=rest, weights=weights), chains)
    records = {record.name: record for record in read_records(network)}
    for layer, chain in chains.items():
        kept[layer.nodes[0]] = nodes = writer.nodes(layer, chain)
        if chain.choice != DENSE:
            outputs = [node.output[0] for node in nodes[: len(chain.stages)]]
            method, ranks = chain.choice.method, chain.choice.ranks
            records[layer.name] = ChainRecord(layer.name, layer.weight_name, method, ranks, outputs)
    ordered = tuple(node for index in sorted(kept) for node in kept[index])
    rewritten = replace(network, nodes=ordered, weights=writer.weights)
    return with_chain_records(rewritten, records.values())


class ChainWriter:
    """Makes chains' nodes, and adds their weights to those of `rest`."""

    def __init__(self, rest: Network, layers: Iterable[Layer]) -> None:
        self._g = Builder(rest, keep_nodes=False)
        self._g.names.reserve(name for layer in layers for name in (layer.result, layer.name))
        self._shared: dict[tuple[int, str, bool], str] = {}
        self.weights = self._g.weights

    def nodes(self, layer: Layer, chain: Chain) -> list[NodeProto]:
        g, form, tensor = self._g, layer.form, layer.source
        g.nodes = []
        for index, (stage, part) in enumerate(zip(chain.stages, layer.layout(chain.choice))):
            label = f"{layer.name}/{chain.choice.method}.{index}"
            op_type, weight, given = self._stage(layer, stage, part, label)
            if index == 0 and form.transposed_input:
                given["transB" if form.weight_on_left else "transA"] = 1
            inputs = (weight, tensor) if form.weight_on_left else (tensor, weight)
            name = layer.name if chain.choice == DENSE else g.names.fresh(label)
            tensor = g.node(op_type, *inputs, name=name, label=f"{label}/output", **given)
        if chain.bias is not None:
            shape = (-1, 1) if form.weight_on_left else (-1,)
            bias = self._store(f"{layer.name}/bias", chain.bias.reshape(shape), form)
            if form.op_type == "MatMul":
                g.Add(tensor, bias, label=f"{layer.name}/add")
            else:
                g.nodes[-1].input.append(bias)
        if form.op_type == "Gemm" and g.network.opset < 11:
            for node in (node for node in g.nodes if len(node.input) == 2):
                node.input.append(self._store(f"{node.name}/zero", np.zeros(1), form))
        g.rename_last(layer.result)
        return g.nodes

    def _stage(
        self, layer: Layer, stage: Array, part: StageLayout, label: str
    ) -> tuple[str, str, dict[str, Any]]:
        """One stage's operator, stored weight and attributes."""
        form = layer.form
        op_type, stored, given = form.op_type, stage, {}
        if form.window:
            window = form.window.only(part.axes)
            groups = len(stage) if part.depthwise else form.groups
            op_type = "ConvTranspose" if window.transposed else "Conv"
            stored = swap_channels(stage, groups) if window.transposed else stage
            given = {"kernel_shape": stage.shape[2:], "group": groups, **window.attributes()}
        elif not form.weight_on_left:
            stored = stage.T
        # Tied layers get the same arrays, and so go on sharing their weights.
        key = (id(stage), op_type, form.weight_on_left)
        if key not in self._shared:
            name = layer.weight_name if stage.shape == layer.shape else f"{label}.weight"
            self._shared[key] = self._store(name, stored, form)
        return op_type, self._shared[key], given

    def _store(self, wanted: str, array: Array, form: Form) -> str:
        if not np.abs(array).max() <= np.finfo(form.dtype).max:
            raise MuscoError(f"{wanted} does not fit in {form.dtype}; exclude that layer")
        flushed = np.where(np.abs(array) < _NEGLIGIBLE, 0, array)
        return self._g.constant(np.ascontiguousarray(flushed, form.dtype), wanted)
