"""A convolution of few channels, as one of more: by padding, or by grouping neighbouring pixels.

The INT8 kernels fetch each tap on its own, and an image gives a tap only three bytes. They also
keep channels last, where such a group of pixels is a mere Reshape: the Transposes here cancel
against the runtime's own.
"""

import math

import numpy as np
from onnx import NodeProto

from onnx_musco.graph.layer import Layer
from onnx_musco.graph.window import Window
from onnx_musco.techniques.rewrite.editor import Editor

_IMAGE_CHANNELS = 4
"""The kernels multiply so many channels at a time."""
_NARROW = 16
"""So many outputs fill only one of the kernels' registers. With 24, pairs were slower."""


def pad_grey_image(g: Editor, node: NodeProto) -> None:
    """With three channels of zeros. The quantizer itself pads colour images."""
    if (layer := g.convolution(node)) and layer.shape[1] == 1:
        pads = np.array([[0, 0, 0, 0], [0, 3, 0, 0]])
        image, weight = g.Pad(layer.source, pads.ravel()), np.pad(layer.weight(), pads.T)
        g.conv_like(layer, image, weight, layer.bias, output=layer.result)


def group_image_pixels(g: Editor, node: NodeProto) -> None:
    layer = g.convolution(node)
    if layer and (window := layer.form.window) and layer.shape[1] <= _IMAGE_CHANNELS:
        _group_pixels(g, layer, window, _IMAGE_CHANNELS)


def pair_narrow_pixels(g: Editor, node: NodeProto) -> None:
    layer = g.convolution(node)
    if not (layer and (window := layer.form.window)) or window.strides[1] > 1:
        return
    if layer.shape[1] > _IMAGE_CHANNELS and max(layer.shape[:2]) <= _NARROW:
        _group_pixels(g, layer, window, 2)


def _group_pixels(g: Editor, layer: Layer, window: Window, group: int) -> None:
    (outputs, inputs, height, taps), (rows, columns) = layer.shape, window.axes
    width, new_width = (g.shapes.shape(name)[3].fixed for name in (layer.source, layer.result))
    # So many output pixels lie between two whose windows start alike within a group.
    pixels = group // math.gcd(group, columns.stride)
    if not (width and new_width) or width % group or new_width % pixels:
        return
    before, stride = math.ceil(columns.pad_before / group), pixels * columns.stride // group
    places = np.add.outer(np.arange(pixels) * columns.stride, np.arange(taps) * columns.dilation)
    places += before * group - columns.pad_before
    new_taps = int(places.max()) // group + 1
    after = (new_width // pixels - 1) * stride + new_taps - before - width // group
    if after < 0:
        return
    weight = np.zeros((pixels, outputs, group, inputs, height, new_taps), np.float32)
    for (pixel, tap), place in np.ndenumerate(places):
        weight[pixel, :, place % group, :, :, place // group] = layer.weight()[..., tap]
    grouped = g.conv_like(
        layer,
        _with_channels(g, layer.source, group * inputs),
        weight.reshape(pixels * outputs, -1, height, new_taps),
        None if layer.bias is None else np.tile(layer.bias, pixels),
        strides=[rows.stride, stride],
        dilations=[rows.dilation, 1],
        pads=[rows.pad_before, before, rows.pad_after, after],
    )
    # The quantizer treats a convolution and its activation as one.
    result = g.activated(layer, grouped)
    if pixels > 1:
        _with_channels(g, result, outputs)
    g.rename_last(g.activation(layer)[1])


def _with_channels(g: Editor, tensor: str, count: int) -> str:
    regrouped = g.Reshape(g.Transpose(tensor, perm=[0, 2, 3, 1]), [0, 0, -1, count])
    return g.Transpose(regrouped, perm=[0, 3, 1, 2])
