"""Channels of zeros, up to the counts that the runtime's fast convolutions work on.

Nothing reads them: the convolutions at the end of a padded width have zeros for them too.
"""

import numpy as np
from onnx import NodeProto

from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import attributes, is_standard
from onnx_musco.techniques.rewrite.editor import Editor

_DEPTHWISE_MULTIPLE, _MULTIPLE = 16, 8
# These keep channels apart, and keep them finite.
_BETWEEN = frozenset(
    """
    Add AveragePool Clip GlobalAveragePool HardSigmoid HardSwish LeakyRelu MaxPool Mul Relu Sigmoid
    """.split()  # noqa: SIM905
)


def pad_channels(g: Editor, node: NodeProto) -> None:
    """`g.notes` has each padded tensor's new name, and how many channels it gains."""
    layer = g.layers.get(node.name) if node.op_type == "Conv" else None
    if layer and layer.form.groups == 1 and layer.result not in g.notes:
        g.notes |= _padded_width(g, layer)
    if g.notes.keys().isdisjoint([*node.input, *node.output]):
        return
    inputs = [g.notes[name][0] if name in g.notes else name for name in node.input]
    output, rows = g.notes.get(node.output[0], (node.output[0], 0))
    if not layer:
        g.node(node.op_type, *inputs, output=output, **attributes(node))
        return
    depthwise = layer.form.groups > 1
    columns = 0 if depthwise else g.notes.get(layer.source, ("", 0))[1]
    weight = np.pad(layer.weight(), [(0, rows), (0, columns), *[(0, 0)] * len(layer.shape[2:])])
    bias = None if layer.bias is None else np.pad(layer.bias, (0, rows))
    groups = len(weight) if depthwise else 1
    g.conv_like(layer, inputs[0], weight, bias, group=groups, output=output)


def _padded_width(g: Editor, writer: Layer) -> dict[str, tuple[str, int]]:
    """The tensors that share the layer's output channels, if those can be padded and need it."""
    network, count, multiple = g.network, writer.shape[0], _MULTIPLE
    found, pending = dict[str, None](), [writer.result]
    while pending and count % _DEPTHWISE_MULTIPLE:
        name = pending.pop()
        if name in found or g.is_scalar(name):
            continue
        if name in network.output_names or name not in network.producers:
            return {}
        found[name] = None
        for node in (network.nodes[i] for i in (network.producers[name], *network.readers[name])):
            layer = g.layers.get(node.name) if node.op_type == "Conv" else None
            if layer and layer.form.groups == 1 and layer.shape[int(name == layer.source)] == count:
                continue
            if layer and layer.form.groups == layer.shape[0] == count and layer.shape[1] == 1:
                multiple = _DEPTHWISE_MULTIPLE
                pending += [layer.source, layer.result]
            elif _keeps_channels_apart(g, node):
                pending += filter(None, [*node.input, *node.output])
            else:
                return {}
    gained = -count % multiple
    return {name: (g.names.fresh(f"{name}/padded"), gained) for name in found if gained}


def _keeps_channels_apart(g: Editor, node: NodeProto) -> bool:
    scales = node.op_type == "Div" and g.is_scalar(node.input[1])
    return (scales or node.op_type in _BETWEEN) and is_standard(node) and len(node.output) == 1
