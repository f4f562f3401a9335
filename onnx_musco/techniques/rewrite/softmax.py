"""Softmax over an inner axis, as exp(x - max) / sum.

ONNX Runtime moves that axis to the end, handles one short row at a time, and moves it back.
"""

import numpy as np
from onnx import NodeProto

from onnx_musco.graph.network import attributes
from onnx_musco.graph.window import Axis
from onnx_musco.techniques.rewrite.editor import Editor


def spell_out_softmax(g: Editor, node: NodeProto) -> None:
    # Before opset 13, it acts on all axes from the given one on.
    if node.op_type != "Softmax" or g.network.opset < 13:
        return
    source, axis = node.input[0], attributes(node).get("axis", -1)
    if axis == -1 or axis == g.shapes.rank(source) - 1:
        return
    if g.shapes.tensors[source].dtype == np.float32:
        g.Div(*_terms(g, source, axis), output=node.output[0])


def _terms(g: Editor, logits: str, axis: int) -> tuple[str, str]:
    """The numerator and the denominator."""
    powers = g.Exp(g.Sub(logits, g.ReduceMax(logits, [axis])))
    return powers, g.sum(powers, [axis])


def average_bins(g: Editor, node: NodeProto) -> None:
    """The mean of a distribution over bins, as (values · exp(x - max)) / sum, in x's own layout.

    That is how YOLOv8 and its successors decode a box: Transposes, a Softmax and a convolution with
    one output. This form moves nothing, and divides once for all bins.
    """
    layer = g.convolution(node)
    if not (layer and (window := layer.form.window) and layer.is_pointwise):
        return
    if layer.shape[0] > 1 or layer.bias is not None or set(window.axes) != {Axis()}:
        return
    shares, order = _untransposed(g, layer.source, [0, 1, 2, 3])
    if not (softmax := g.network.written_by(shares, "Softmax")):
        return
    logits, source_order = _untransposed(g, softmax.input[0], order)
    if source_order[1] == 2 and (axes := g.shapes.axes(softmax)) and axes.mixed(0) == [order[1]]:
        powers, total = _terms(g, logits, 2)
        means = g.Div(g.MatMul(layer.weight().reshape(1, -1), powers), total)
        g.Transpose(means, perm=source_order, output=layer.result)


def _untransposed(g: Editor, tensor: str, axes: list[int]) -> tuple[str, list[int]]:
    """The tensor before any Transposes, and which of its axes those are."""
    while node := g.network.written_by(tensor, "Transpose"):
        order = attributes(node).get("perm", [3, 2, 1, 0])
        tensor, axes = node.input[0], [order[axis] for axis in axes]
    return tensor, axes
