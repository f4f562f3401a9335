"""Remove neurons, heads and channels from a network."""

from collections.abc import Mapping

import numpy as np
from onnx import NodeProto

from onnx_musco.arrays import Array
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network, attributes, set_attributes
from onnx_musco.techniques.prune.editor import Editor
from onnx_musco.techniques.prune.find import Width
from onnx_musco.techniques.prune.follow import product_node


def kept_indices(kept: Mapping[Width, Array], tensors: Tensors) -> dict[str, tuple[int, Array]]:
    """For each tensor that shrinks: the axis, and the original's indices that remain, in order."""
    masks: dict[str, tuple[int, Array]] = {}
    for width, units in kept.items():
        gone = _removed(width, units)
        if not gone.any():
            continue
        for name, (axis, indices) in width.tensors.items():
            if name not in masks:
                masks[name] = axis, np.ones(tensors[name].shape[axis], bool)
            masks[name][1][indices[gone]] = False
    return {name: (axis, np.flatnonzero(mask)) for name, (axis, mask) in masks.items()}


def narrowed(network: Network, kept: Mapping[Width, Array]) -> Network:
    """Keep only those units of each width, which must all come from one search of this network.

    Its layers may have been dropped, refitted or factorized since. Shape arithmetic that a constant
    replaces is dropped; all other nodes keep their names.
    """
    changed = {width: units for width, units in kept.items() if _removed(width, units).any()}
    if not changed:
        return network
    tensors = next(iter(changed)).shapes
    left = kept_indices(changed, tensors)
    # A branch that was dropped has become a constant.
    dropped = {name: left[name] for name in left.keys() & network.weights.keys()}
    biases = {name: network.weights[name].take(at, axis) for name, (axis, at) in dropped.items()}
    editor = Editor(network.with_weights(biases), tensors, left)
    for layer in find_layers(network):
        if any(layer.name in width.readers for width in changed):
            _keep_inputs(editor, network, layer, editor.kept[layer.source][1])
        if any(layer.name in width.writers for width in changed):
            _keep_outputs(editor, network, layer, editor.kept[layer.result][1])
    edits = dict.fromkeys(edit for width in changed for edit in width.edits)
    for edit in sorted(edits, key=lambda edit: not edit.comes_first):
        if edit.node.output[0] in network.producers:
            edit.apply(editor, edit.node)
    return editor.finished()


def _removed(width: Width, units: Array) -> Array:
    if len(units) == 0 or units[0] < 0 or units[-1] >= width.count or (np.diff(units) <= 0).any():
        raise ValueError(f"{width.name} must keep some of its {width.count} units, in order")
    gone = np.ones(width.count, bool)
    gone[units] = False
    return gone


def _weight_axes(node: NodeProto, on_left: bool) -> tuple[int, int]:
    """Where the stored weight has its outputs, and its inputs."""
    if node.op_type.startswith("Conv"):
        outputs_first = node.op_type == "Conv"
    else:
        outputs_first = on_left != bool(attributes(node).get("transA" if on_left else "transB"))
    return (0, 1) if outputs_first else (1, 0)


def _keep_inputs(editor: Editor, network: Network, layer: Layer, indices: Array) -> None:
    node, on_left = network.nodes[layer.nodes[0]], layer.form.weight_on_left
    editor.take(node, 0 if on_left else 1, _weight_axes(node, on_left)[1], indices)


def _keep_outputs(editor: Editor, network: Network, layer: Layer, indices: Array) -> None:
    node, form = product_node(network, layer), layer.form
    axis, rows = _weight_axes(node, form.weight_on_left)[0], indices
    if form.groups > 1:
        groups = editor.kept[layer.source][1]
        set_attributes(editor.copy_of(node), group=len(groups))
        axis, rows = 0, groups if node.op_type == "ConvTranspose" else indices
    editor.take(node, 0 if form.weight_on_left else 1, axis, rows)
    if layer.bias_name is None:
        return
    last = network.nodes[layer.nodes[-1]]
    position = 2 if last is node else list(last.input).index(layer.bias_name)
    shape = network.constants[layer.bias_name].shape
    axis = len(shape) + (-1 if form.window else form.output_axis)
    if axis >= 0 and shape[axis] > 1:
        editor.take(last, position, axis, indices)
