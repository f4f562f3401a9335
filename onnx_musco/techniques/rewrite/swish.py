"""Hard swish as x · HardSigmoid(x), and a scale and shift behind it as part of a convolution.

Exports below opset 14 spell it x · Clip(x + 3, 0, 6) / 6, and PP-LCNet adds a · y + b. Each such
node is a pass over memory, and takes the tensor out of the runtime's blocked layout.
"""

import numpy as np
from onnx import NodeProto

from onnx_musco.graph.network import attributes
from onnx_musco.techniques.rewrite.editor import Editor


def join_hard_swish(g: Editor, node: NodeProto) -> None:
    if node.op_type != "Div" or _number(g, node.input[1]) != 6:
        return
    if not (product := g.network.written_by(node.input[0], "Mul")):
        return
    for source, gate in (product.input, reversed(product.input)):
        clip = g.network.written_by(gate, "Clip")
        if not clip or [_number(g, name) for name in clip.input[1:]] != [0, 6]:
            continue
        if _with_number(g, clip.input[0], "Add") == (source, 3):
            g.Mul(source, g.HardSigmoid(source, alpha=1 / 6, beta=0.5), output=node.output[0])


def fold_scaling(g: Editor, node: NodeProto) -> None:
    """Into a convolution without padding, since that would not be shifted."""
    if not (layer := g.convolution(node)) or any(attributes(node).get("pads", ())):
        return
    source, scale, shift = _scaling(g, layer.source)
    if source:
        weight, bias = layer.weight(), 0 if layer.bias is None else layer.bias
        shifted = bias + shift * weight.sum(axis=(1, 2, 3))
        g.conv_like(layer, source, weight * scale, shifted, output=layer.result)


def scaling_as_norm(g: Editor, node: NodeProto) -> None:
    """ONNX Runtime runs a BatchNormalization as a convolution, in the blocked layout."""
    source, scale, shift = _scaling(g, node.output[0])
    if not source or g.shapes.tensors[source].dtype != np.float32 or g.shapes.rank(source) != 4:
        return
    if channels := g.shapes.shape(source)[1].fixed:
        ones = np.ones(channels, np.float32)
        terms = scale * ones, shift * ones, 0 * ones, ones
        g.BatchNormalization(source, *terms, epsilon=0.0, output=node.output[0])


def _scaling(g: Editor, tensor: str) -> tuple[str, float, float]:
    """The y, a and b of a tensor that is a · y + b. Otherwise, the name is empty."""
    product, shift = _with_number(g, tensor, "Add")
    return (*_with_number(g, product, "Mul"), shift)


def _number(g: Editor, name: str) -> float | None:
    return g.weights[name].item() if g.is_scalar(name) else None


def _with_number(g: Editor, result: str, op_type: str) -> tuple[str, float]:
    """The tensor and the number of which that operator made it. Otherwise, the name is empty."""
    node = g.network.written_by(result, op_type)
    for tensor, other in (node.input, reversed(node.input)) if node else ():
        if (number := _number(g, other)) is not None:
            return tensor, number
    return "", 0
