"""A convolution of an image's four interleaved slices, as one of stride 2 on the image itself.

That is the Focus layer of YOLOX and of early YOLOv5.
"""

import numpy as np
from onnx import NodeProto

from onnx_musco.graph.network import attributes
from onnx_musco.techniques.rewrite.editor import Editor


def fold_slices(g: Editor, node: NodeProto) -> None:
    layer = g.convolution(node)
    if not (layer and (window := layer.form.window)) or window.dilations != [1, 1]:
        return
    concat = g.network.written_by(layer.source, "Concat")
    if not concat or attributes(concat)["axis"] != 1 or len(concat.input) != 4:
        return
    phases = [_phase(g, name) for name in concat.input]
    image = phases[0][0]
    # With all four phases, the Concat runs only on even sizes.
    if set(phases) != {(image, row, column) for row in (0, 1) for column in (0, 1)}:
        return
    outputs, inputs, height, width = layer.shape
    weight = np.zeros((outputs, inputs // 4, 2 * height, 2 * width), np.float32)
    for (_, row, column), part in zip(phases, np.split(layer.weight(), 4, axis=1)):
        weight[:, :, row::2, column::2] = part
    doubled = {key: [2 * each for each in window.attributes()[key]] for key in ("strides", "pads")}
    g.conv_like(layer, image, weight, layer.bias, output=layer.result, **doubled)


def _phase(g: Editor, name: str) -> tuple[str, int | None, int | None]:
    """The tensor of which this is every second row and column, and the first one of each."""
    starts: dict[int, int] = {}
    while len(starts) < 2 and (node := g.network.written_by(name, "Slice")):
        for axis, taken in (g.shapes.ranges(node) or {0: slice(0)}).items():
            size = g.shapes.shape(node.input[0])[axis].fixed or 2**31 - 1
            if axis < 2 or axis in starts or taken.step != 2 or taken.stop < size:
                return name, None, None
            starts[axis] = taken.start
        name = node.input[0]
    return name, starts.get(2), starts.get(3)
