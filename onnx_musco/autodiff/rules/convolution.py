"""Conv and ConvTranspose, in any number of dimensions and with dynamic sizes.

Each is the other's gradient. The "fine" side is Conv's input or ConvTranspose's output, and
the "coarse" side is the other; the weight is always (coarse, fine / groups, *kernel).
"""

import itertools

import numpy as np

from onnx_musco.autodiff.rule import ForwardNode, Gradients, Rule
from onnx_musco.graph.builder import END, Builder
from onnx_musco.graph.window import Window


class _Convolution:
    def __init__(self, g: Builder, s: ForwardNode) -> None:
        self.g, self.weight, self.groups = g, s.inputs[1], s.get("group", 1)
        self.shape = g.shape(self.weight)
        self.spatial = len(self.shape) - 2
        self.window = window = Window.of(s.node, self.spatial)
        self.strides, self.dilations = window.strides, window.dilations
        self.spans = (np.array(self.shape[2:]) - 1) * self.dilations
        self.geometry = {"strides": self.strides, "dilations": self.dilations, "group": self.groups}
        fine, coarse = (s.y, s.x) if window.transposed else (s.x, s.y)
        reach = g.Add(g.Mul(g.Sub(g.Shape(coarse, start=2), 1), self.strides), self.spans + 1)
        self.pads = self._pads(g.Sub(reach, g.Shape(fine, start=2)))

    def _pads(self, excess: str) -> str:
        """What makes the fine side exactly as large as the kernel's reach. Negative pads crop."""
        g, window = self.g, self.window
        before = g.constant([axis.pad_before for axis in window.axes])
        if window.auto_pad != "NOTSET" or window.output_shape:
            # As `Window.pad_before`, for sizes that are known only in the run.
            total = g.Add(excess, [axis.output_padding for axis in window.axes])
            lower = int(window.auto_pad != "SAME_UPPER")
            before = g.Div(g.Add(g.Max(total, 0), lower), 2)
            if not window.transposed:
                before = g.Sub(before, g.Div(g.Max(g.Sub(-1 - lower, total), 0), 2))
        return g.Concat([0, 0], before, [0, 0], g.Sub(excess, before), axis=0)

    def to_coarse(self, fine: str) -> str:
        return self.g.Conv(self.g.Pad(fine, self.pads), self.weight, **self.geometry)

    def to_fine(self, coarse: str) -> str:
        if not self.spans.any() and max(self.strides) == 1 and self.groups == 1:
            flipped = self.g.Transpose(self.weight, perm=[1, 0, *range(2, len(self.shape))])
            spread = self.g.Conv(coarse, flipped)
        else:
            spread = self.g.ConvTranspose(coarse, self.weight, **self.geometry)
        return self.g.Pad(spread, self.g.Neg(self.pads))

    def weight_gradient(self, fine: str, coarse: str) -> str:
        """For each tap, one product of the coarse side with the shifted fine side."""
        g, (outputs, inputs), groups = self.g, self.shape[:2], self.groups
        channels_last = [0, *range(2, len(self.shape)), 1]
        padded = g.Transpose(g.Pad(fine, self.pads), perm=channels_last)
        rows = g.Reshape(g.Transpose(coarse, perm=channels_last), [-1, outputs])
        taps = []
        for tap in itertools.product(*map(range, self.shape[2:])):
            starts = np.array(tap) * self.dilations
            ends = np.where(starts < self.spans, starts - self.spans, END)
            shifted = g.Slice(padded, starts, ends, list(range(1, self.spatial + 1)), self.strides)
            product = self._product(rows, g.Reshape(shifted, [-1, inputs * groups]))
            taps.append(g.Reshape(product, [1, -1]))
        return g.Reshape(g.Transpose(g.Concat(*taps, axis=0)), list(self.shape))

    def _product(self, coarse: str, fine: str) -> str:
        g, (outputs, inputs), groups = self.g, self.shape[:2], self.groups
        if groups == 1:
            return g.Gemm(coarse, fine, transA=1)
        if groups == outputs and inputs == 1:
            return g.sum(g.Mul(coarse, fine), [0])
        left = g.Transpose(g.Reshape(coarse, [0, groups, -1]), perm=[1, 2, 0])
        return g.MatMul(left, g.Transpose(g.Reshape(fine, [0, groups, -1]), perm=[1, 0, 2]))


def _bias(g: Builder, s: ForwardNode) -> str:
    return g.sum(g.sum(s.dy, range(2, g.rank(s.y)), keepdims=0), [0], keepdims=0)


def conv(g: Builder, s: ForwardNode) -> Gradients:
    layer = _Convolution(g, s)
    return [layer.to_fine(s.dy), layer.weight_gradient(s.x, s.dy), _bias(g, s)]


def conv_transpose(g: Builder, s: ForwardNode) -> Gradients:
    layer = _Convolution(g, s)
    return [layer.to_coarse(s.dy), layer.weight_gradient(s.dy, s.x), _bias(g, s)]


RULES: dict[str, Rule] = {"Conv": conv, "ConvTranspose": conv_transpose}
