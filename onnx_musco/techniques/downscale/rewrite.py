"""Write the network that works on a smaller image."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from onnx import NodeProto

from onnx_musco.arrays import Feed
from onnx_musco.graph.builder import END, Builder
from onnx_musco.graph.network import Network, attributes, edited, reads, subgraphs
from onnx_musco.graph.records import (
    read_records,
    with_chain_records,
)
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session
from onnx_musco.techniques.downscale.cells import Cut, NotScalable, inner_shape
from onnx_musco.techniques.downscale.reading import Reading
from onnx_musco.techniques.downscale.restore import AnySize, Restorer
from onnx_musco.techniques.downscale.trace import POOLS, Trace

SMALLER_IMAGE = "downscale/image"
_LARGEST_NEW_CONSTANT = 2**15


def with_smaller_image(
    trace: Trace, readings: Mapping[str, Reading], network: Network, any_size: AnySize | None
) -> Network:
    """`network` is the one that was traced.

    Layers keep their names. So do exits, while what decodes at the smaller size gets new ones.
    Shape arithmetic keeps the original's results for the tail. A graph that takes any size gets a
    second copy of it, with which it computes its own smaller shapes and grids.
    """
    g = Builder(network, trace.tensors, keep_nodes=False)
    measures = network.downstream([trace.image]) - trace.from_pixels
    same = trace.body.intersection(trace.cuts).difference(trace.exits)
    doubled = [*trace.cuts, *(sorted(measures) if any_size else ())]
    inner = {name: name if name in same else g.names.fresh(f"{name}/small") for name in doubled}
    g.scope = "downscale"
    restorer = Restorer(g, trace, inner, any_size)
    restorer.smaller_image()
    inner[trace.image] = g.nodes[-1].output[0] = g.names.fresh(SMALLER_IMAGE)
    for index, node in enumerate(network.nodes):
        if index in trace.tail:
            g.nodes.append(node)
            continue
        if any(subgraphs(node)) and not inner.keys().isdisjoint(reads(node)):
            raise NotScalable(f"its node {node.name!r} has a subgraph")
        copy = edited(node, [inner.get(name, name) for name in node.input])
        copy.output[:] = [inner.get(name, name) for name in node.output]
        if node.op_type == "Shape" and node.input[0] in trace.cuts:
            part = attributes(node).get("start", 0), attributes(node).get("end", END)
            g.sliced(restorer.full_shape(node.input[0]), 0, *part)
            g.rename_last(node.output[0])
        elif node.output[0] in measures:
            g.nodes.append(node)
        if node.output[0] not in measures:
            g.nodes.append(copy if any_size else _at_fixed_size(g, trace, index, copy))
        elif any_size:
            copy.name = g.names.fresh(f"{node.name}/small")
            g.nodes.append(copy)
        for name in (name for name in node.output if name in trace.exits):
            restorer.restored(name, readings[name])
            g.rename_last(name)
    records = [
        replace(record, outputs=[inner.get(name, name) for name in record.outputs])
        for record in read_records(network)
    ]
    return with_chain_records(g.finish(), records)


def _at_fixed_size(g: Builder, trace: Trace, index: int, copy: NodeProto) -> NodeProto:
    """Replace the shapes and constants that the node takes for the original's grid."""
    node = trace.network.nodes[index]
    kind, result = node.op_type, node.output[0]
    for position, cut in trace.operands.get(index, {}).items():
        name = node.input[position]
        is_table = name not in trace.from_pixels and g.tensors[name].dtype == np.float32
        if is_table and result in trace.body:
            copy.input[position] = _interpolated(g, name, cut)
        else:
            copy.input[position] = _cropped(g, copy.input[position], cut)
    if not (source := trace.cuts.get(node.input[0]) if node.input else None):
        return copy
    if kind in POOLS and result not in trace.cuts and g.shape(result)[2:] == (1, 1):
        copy.op_type = f"Global{kind}"
        del copy.attribute[:]
    elif kind in ("Expand", "Reshape") or (kind == "Resize" and any(node.input[3:])):
        count = g.tensors[node.input[-1]].size
        axes = np.arange(-count, 0) % g.rank(result)
        is_cut = np.isin(axes, list(trace.cuts.get(result, ())))
        sizes = np.array(inner_shape(g.shape(result), trace.cuts.get(result, {})))[axes]
        # An entry that is left open stays open: it may also hold the batch.
        is_cut &= np.array(trace.shapes.known(node.input[-1])) != -1
        copy.input[-1] = g.Where(is_cut, sizes, copy.input[-1])
    elif (
        kind == "Slice" and (ranges := trace.shapes.ranges(node)) and source.keys() & ranges.keys()
    ):
        bounds = [[axis, part.start, part.stop, part.step] for axis, part in ranges.items()]
        for each in (each for each in bounds if each[0] in source):
            cells = source[each[0]]
            each[1:3] = np.searchsorted(cells.kept, ranges[each[0]].indices(len(cells.table))[:2])
        axes, starts, ends, steps = np.array(bounds, np.int64).T
        copy.input[1:] = [g.constant(each.copy()) for each in (starts, ends, axes, steps)]
    elif kind == "Gather" and (ranges := trace.shapes.ranges(node)):
        for axis in source.keys() & ranges.keys():
            place = np.searchsorted(source[axis].kept, ranges[axis].start % len(source[axis].table))
            copy.input[1] = g.constant(np.full(g.shape(node.input[1]), place, np.int64))
    return copy


def _cropped(g: Builder, values: str, cut: Cut) -> str:
    """Anchors and strides belong to their cells."""
    for axis, cells in cut.items():
        values = g.Gather(values, cells.kept, axis=axis)
    return values


def _interpolated(g: Builder, values: str, cut: Cut) -> str:
    """A table of positions, such as a vision transformer's, belongs to the whole image."""
    rank = g.rank(values)
    for axis, cells in cut.items():
        order = list(range(rank))
        order[axis], order[-1] = order[-1], order[axis]
        values = g.MatMul(g.Transpose(values, perm=order), cells.interpolation())
        values = g.Transpose(values, perm=order)
    return values


def folded(network: Network, original: Network, sample: Feed) -> Network:
    """With constants in place of the added nodes whose results are the same in every run."""
    dims = (dim for value in network.inputs for dim in value.type.tensor_type.shape.dim)
    is_fixed = all(dim.dim_value > 0 for dim in dims)
    varying = network.downstream((v.name for v in network.inputs), ["Shape"] * is_fixed)
    added = network.producers.keys() - original.producers.keys() - varying
    if not added:
        return network
    values = Session(network.computing(sorted(added)), Device(), optimize=False).run(sample)
    # A spelled-out padding would only make the file larger; the runtime folds it as it loads.
    small = {
        name: value
        for name, value in values.items()
        if value.size <= _LARGEST_NEW_CONSTANT
        or network.writer(name).op_type in ("Gather", "Transpose")
    }
    nodes = tuple(node for node in network.nodes if not small.keys() >= set(node.output))
    weights = {name: small[name] for name in small.keys() - {n for e in nodes for n in e.output}}
    return replace(network, nodes=nodes, weights={**network.weights, **weights}).pruned()
