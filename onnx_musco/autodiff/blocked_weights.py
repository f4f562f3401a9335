"""A convolution's weight gradient, from its blocked input and its output's blocked gradient."""

import math

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.autodiff.blocked_layout import DOMAIN, Geometry, blocks_in_order
from onnx_musco.graph.builder import Builder


def weight_gradient(g: Builder, x: str, dy: str, geometry: Geometry, block: int) -> str:
    if geometry.depthwise:
        return _depthwise(g, x, dy, geometry)
    if geometry.source[0] % block == 0 and geometry.dilations[1] == 1:
        return _over_samples(g, x, dy, geometry, block)
    return _by_patches(g, x, dy, geometry)


def _over_samples(g: Builder, x: str, dy: str, geometry: Geometry, block: int) -> str:
    """One convolution with the samples as its channels, and the gradient as its kernel.

    It copies no patches. Each block of input channels is an image, and lies along its width,
    which makes the output wide enough for the runtime's fastest kernel.
    """
    (batch, inputs, height, _), (_, outputs, *size) = geometry.source, geometry.result
    (top, left, bottom, _), (rows, columns) = geometry.pads, geometry.weight[2:]
    images = g.Reshape(x, [1, batch, inputs // block * height, -1])
    if left or geometry.after[1]:
        images = g.Pad(images, [0, 0, 0, left * block, 0, 0, 0, geometry.after[1] * block])
    images = g.ReorderInput(images, domain=DOMAIN)
    if batch > block:
        images = g.Reshape(images, [batch // block, inputs // block, -1])
        images = g.Transpose(images, perm=[1, 0, 2])
    order: Array = np.arange(math.prod(geometry.result) // block)
    order = order.reshape(batch // block, block, outputs // block, -1).transpose(2, 0, 3, 1)
    kernels = blocks_in_order(g, dy, block, order)
    sums = g.Conv(
        g.Reshape(images, [inputs // block, batch, height, -1]),
        g.Reshape(kernels, [outputs, batch, *size]),
        domain=DOMAIN,
        kernel_shape=size,
        pads=[top, 0, bottom, 0],
        strides=[geometry.dilations[0], 1],
        dilations=[geometry.strides[0], geometry.strides[1] * block],
    )
    taps = g.ReorderOutput(sums, domain=DOMAIN, channels=outputs)
    if geometry.after[0] < 0:
        taps = g.Slice(taps, [0], [rows], [2])
    order = np.arange(inputs // block * outputs * rows * columns)
    taps = blocks_in_order(g, taps, block, order.reshape(inputs // block, outputs, -1).T)
    taps = g.Transpose(g.Reshape(taps, [rows * columns, -1]), perm=[1, 0])
    return g.Reshape(taps, list(geometry.weight))


def _depthwise(g: Builder, x: str, dy: str, geometry: Geometry) -> str:
    """One depthwise convolution over all samples' channels, with the gradient as its kernel."""
    batch, channels, *size = geometry.result
    planes = g.Reshape(x, [1, batch * channels, *geometry.source[2:]])
    kernels = g.Reshape(dy, [batch * channels, 1, *size])
    swapped = {"strides": geometry.dilations, "dilations": geometry.strides}
    sums = g.Conv(
        planes,
        kernels,
        domain=DOMAIN,
        group=batch * channels,
        kernel_shape=size,
        pads=geometry.pads,
        **swapped,
    )
    plain = g.ReorderOutput(sums, domain=DOMAIN, channels=batch * channels)
    taps = g.Slice(plain, [0, 0], list(geometry.weight[2:]), [2, 3])
    return g.Reshape(g.sum(g.Reshape(taps, [batch, -1]), [0]), list(geometry.weight))


def _by_patches(g: Builder, x: str, dy: str, geometry: Geometry) -> str:
    """One product of the gradient's rows with the input's patches."""
    outputs, inputs, *kernel = geometry.weight
    rows = g.ReorderOutput(dy, domain=DOMAIN, channels=outputs, channels_last=1)
    rows = g.Reshape(rows, [-1, outputs])
    patches = g.ReorderOutput(x, domain=DOMAIN, channels=inputs, channels_last=1)
    if any(geometry.spans + geometry.pads) or max(geometry.strides) > 1:
        top, left, bottom, right = geometry.pads
        width = geometry.source[3] + left + right
        down, across = (
            np.arange(out)[:, None] * stride + np.arange(size) * step
            for out, stride, size, step in zip(
                geometry.result[2:], geometry.strides, kernel, geometry.dilations
            )
        )
        places = down[:, None, :, None] * width + across[:, None, :]
        padded = g.Pad(patches, [0, top, left, 0, 0, bottom, right, 0])
        patches = g.Gather(g.Reshape(padded, [0, -1, inputs]), places.ravel(), axis=1)
    taps = math.prod(kernel)
    product = g.Gemm(rows, g.Reshape(patches, [-1, taps * inputs]), transA=1)
    if taps > 1:
        product = g.Transpose(g.Reshape(product, [outputs, taps, inputs]), perm=[0, 2, 1])
    return g.Reshape(product, list(geometry.weight))
