"""Fold constants, with onnxsim, and fold into each convolution what only scales, shifts or pads.

onnxsim's own passes stay off. They merge layers, write operators that are not standard, and break
the patterns that ONNX Runtime fuses, and it has no public call that runs only some of them.
"""

import logging
from copy import deepcopy
from dataclasses import replace

import numpy as np
from onnx import GraphProto, NodeProto
from onnx_ir.passes.common import IdentityEliminationPass

from onnx_musco.arrays import Array
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer, swap_channels
from onnx_musco.graph.load import split
from onnx_musco.graph.network import (
    MAX_INLINE_BYTES,
    Network,
    attributes,
    is_standard,
    set_attributes,
)
from onnx_musco.graph.normalize import after_passes, normalize

logger = logging.getLogger(__name__)

_MAX_GROWTH = 1.25


def simplify(network: Network) -> Network | None:
    """None if it cannot be done. The caller must still compare outputs."""
    if network.weight_bytes > MAX_INLINE_BYTES / 2:
        return None
    # Under IR 3, every weight would be listed as an input, and so be kept from folding.
    shell = deepcopy(network.shell)
    shell.ir_version = max(shell.ir_version, 4)
    proto = replace(network, shell=shell).to_proto()
    _clear_doubtful_sizes(proto.graph)
    import onnxsim  # It takes a second, which most commands can spare.

    try:
        proto, _ = onnxsim.simplify(proto, perform_optimization=False, mutable_initializer=True)
    except Exception as error:  # Its native code raises types of its own.
        logger.info("not simplified: %s", error)
        return None
    folded = split(proto)
    simple = normalize(replace(network, nodes=folded.nodes, weights=folded.weights))
    simple = _without_copies(_with_whole_convolutions(_without_copies(simple)))
    if simple.weight_bytes > _MAX_GROWTH * network.weight_bytes + 2**16:
        logger.info("not simplified: folding would make the file larger")
        return None
    return simple


def _clear_doubtful_sizes(graph: GraphProto) -> None:
    """An input's -1 would be folded in as if it were a size, and outputs' sizes are often stale."""
    for values, are_stale in ((graph.input, False), (graph.output, True)):
        for dim in (dim for value in values for dim in value.type.tensor_type.shape.dim):
            if are_stale or dim.dim_value <= 0:
                dim.Clear()


def _without_copies(network: Network) -> Network:
    """Without Identity, and without Dropout that is switched off."""
    g, used = Builder(network), {*network.readers, *network.output_names}
    for node in g.replacing(lambda node: node.op_type == "Dropout" and is_standard(node)):
        training = (network.constants.get(name, True) for name in node.input[2:] if name)
        if any(training) or used.intersection(node.output[1:]):
            g.nodes.append(node)
        else:
            g.Identity(node.input[0], name=node.name, output=node.output[0])
    has_copies = any(node.op_type == "Identity" for node in g.nodes)
    return after_passes(g.finish(), IdentityEliminationPass()) if has_copies else network


def _with_whole_convolutions(network: Network) -> Network:
    """Each node that a convolution takes in leaves an Identity behind."""
    g, taken_in = Builder(network, keep_nodes=False), dict[str, str]()
    convolutions = {each.nodes[0]: each for each in find_layers(network) if each.form.window}
    for index, node in enumerate(network.nodes):
        if node.output[0] in taken_in:
            g.Identity(taken_in[node.output[0]], name=node.name, output=node.output[0])
        elif layer := convolutions.get(index):
            copy = g.copy(node)
            _take_in_padding(network, layer, copy)
            taken_in |= _take_in_scaling(g, layer, copy)
        else:
            g.nodes.append(node)
    return g.finish()


def _take_in_padding(network: Network, layer: Layer, node: NodeProto) -> None:
    pad, window = network.written_by(layer.source, "Pad"), layer.form.window
    if not (pad and window) or window.transposed or window.auto_pad != "NOTSET":
        return
    given, names = attributes(pad), list(filter(None, pad.input[1:]))
    arguments = [network.constants[name] for name in names if name in network.constants]
    is_plain = given.get("mode", "constant") == "constant" and not any(pad.input[3:])
    if not is_plain or len(arguments) < len(names):
        return
    amounts, *fill = arguments or (given["pads"], given.get("value"))
    pads = np.reshape(amounts, (2, -1))
    if not (any(map(np.any, fill)) or pads[:, :2].any()) and pads.min() >= 0:
        node.input[0] = pad.input[0]
        total = pads[:, 2:].ravel() + window.attributes()["pads"]
        set_attributes(node, pads=total.tolist(), auto_pad=None)


def _take_in_scaling(g: Builder, layer: Layer, node: NodeProto) -> dict[str, str]:
    """Returns the source of each tensor that is now a mere copy."""
    network, result, copies = g.network, layer.result, {}
    scale = np.ones(layer.shape[0])
    shift = 0 * scale if layer.bias is None else scale * network.constants[node.input[2]]
    while (reader := network.only_reader(result)) and (step := _affine(network, layer, reader)):
        scale, shift = scale * step[0], shift * step[0] + step[1]
        copies[reader.output[0]], result = result, reader.output[0]
    if not copies:
        return {}
    weight, form = (np.asarray(layer.stored).T * scale).T, layer.form
    arrays = [swap_channels(weight, form.groups) if form.op_type != "Conv" else weight]
    arrays += [shift] if layer.bias_name or shift.any() else []
    del node.input[1:]
    for name, array in zip((layer.weight_name, layer.bias_name), arrays):
        # Users know a weight, and match it, by its name.
        if not name or len(network.readers[name]) > 1 or name in network.output_names:
            name = g.names.fresh(name or f"{node.name}.bias")
        g.weights[name] = np.ascontiguousarray(array, form.dtype)
        node.input.append(name)
    return copies


def _affine(network: Network, layer: Layer, node: NodeProto) -> tuple[Array, Array] | None:
    """The factor and the term for each of the layer's channels, if that is all the node does."""
    values = [network.constants[name] for name in node.input if name in network.constants]
    if not is_standard(node) or len(values) != len(node.input) - 1 or any(node.output[1:]):
        return None
    given, rank = attributes(node), len(layer.shape)
    if node.op_type == "BatchNormalization" and all(each.ndim == 1 for each in values):
        gain, term, mean, variance = np.array(values, float)
        factor = gain / np.sqrt(variance + given.get("epsilon", 1e-5))
        return None if given.get("training_mode") else (factor, term - mean * factor)
    if node.op_type not in ("Add", "Mul") or values[0].ndim > rank:
        return None
    channels = (*[1] * rank, *values[0].shape)[1 - rank]
    if values[0].size != channels or channels not in (1, layer.shape[0]):
        return None
    line = values[0].ravel()
    return (line, np.zeros(1)) if node.op_type == "Mul" else (np.ones(1), line)
