"""A convolution whose channels are split, as one convolution for each part.

A Split copies its input, and takes it out of the runtime's blocked layout.
"""

import numpy as np
from onnx import NodeProto

from onnx_musco.graph.network import attributes
from onnx_musco.techniques.rewrite.editor import Editor


def split_convolution(g: Editor, node: NodeProto) -> None:
    if not (layer := g.convolution(node)):
        return
    split = g.network.followed_by(g.activation(layer)[1], "Split")
    if not split or attributes(split).get("axis") != 1:
        return
    sizes = [g.shapes.shape(name)[1].fixed or 0 for name in split.output]
    if not all(sizes):
        return
    for output, rows in zip(split.output, np.split(np.arange(layer.shape[0]), np.cumsum(sizes))):
        bias = None if layer.bias is None else layer.bias[rows]
        g.activated(layer, g.conv_like(layer, layer.source, layer.weight()[rows], bias))
        g.rename_last(output)
