"""Train 2-D convolutions in ONNX Runtime's blocked CPU layout.

ONNX Runtime uses that layout only for constant weights. Here the graph reorders the weights
itself and calls the blocked operators directly. Every blocked tensor keeps a plain twin, so
other rules need not know; pruning drops the twins that nobody reads. Shapes must be static.
"""

import math
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from onnx import NodeProto

from onnx_musco.arrays import Array, Shape
from onnx_musco.autodiff.blocked_layout import DOMAIN, Geometry, blocks_in_order, importing
from onnx_musco.autodiff.blocked_weights import weight_gradient
from onnx_musco.autodiff.rule import ForwardNode, Gradients
from onnx_musco.autodiff.rules.convolution import conv
from onnx_musco.graph.builder import Builder, Operand
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, attributes, is_standard
from onnx_musco.graph.window import Window

_ELEMENTWISE = {"Add", "Sub", "Mul", "Div", "Neg", "Relu", "LeakyRelu", "Clip", "Sigmoid", "Tanh"}
_ELEMENTWISE |= {"HardSigmoid"}


class BlockedBuilder(Builder):
    def __init__(
        self, network: Network, tensors: Tensors, active: Collection[str], block: int
    ) -> None:
        super().__init__(network, tensors, keep_nodes=False)
        self._block = block
        self._twins: dict[str, tuple[str, Shape]] = {}
        for node in network.nodes:
            blocked = (
                self._forward(node) if is_standard(node) and node.output[0] in active else None
            )
            if blocked:
                self._plain(blocked, self.shape(node.output[0]))
                self._twins[node.output[0]] = self._twins.pop(self.nodes[-1].output[0])
                self.nodes[-1].output[0] = node.output[0]
            else:
                self.nodes.append(node)

    def node(self, op_type: str, *operands: Operand, **given: Any) -> str:
        names = [self.constant(operand) for operand in operands]
        if op_type in ("Shape", "Size") and names[0] in self.tensors:
            shape = self.shape(names[0])[given.get("start") : given.get("end")]
            return self.constant(list(shape) if op_type == "Shape" else math.prod(shape))
        if found := self._elementwise(op_type, names, given):
            return self._plain(*found)
        return super().node(op_type, *names, **given)

    def finish(self, outputs: Iterable[str] | None = None) -> Network:
        return importing(super().finish(outputs))

    def conv_rule(self, _: Builder, s: ForwardNode) -> Gradients:
        gradients = list(conv(self, s))
        geometry = self._geometry(s.node)
        if geometry is None:
            return gradients
        dy = self._blocked(s.dy, geometry.result)
        if dx := self._input_gradient(dy, s.inputs[1], geometry):
            gradients[0] = self._plain(dx, geometry.source)
        x = self._blocked(s.x, geometry.source)
        gradients[1] = weight_gradient(self, x, dy, geometry, self._block)
        means = self.Flatten(self.GlobalAveragePool(dy, domain=DOMAIN))
        gradients[2] = self.Mul(
            self.sum(means, [0], keepdims=0), float(math.prod(geometry.result[2:]))
        )
        return gradients

    def _forward(self, node: NodeProto) -> str | None:
        if geometry := self._geometry(node):
            source = self._blocked(node.input[0], geometry.source)
            weight = self._filters(node.input[1], geometry, backward=False)
            return self._conv(
                source, weight, geometry, geometry.strides, geometry.pads, *node.input[2:]
            )
        found = self._elementwise(node.op_type, list(node.input), attributes(node))
        return found[0] if found else None

    def _geometry(self, node: NodeProto) -> Geometry | None:
        """None unless this is a convolution that the blocked kernels take."""
        if node.op_type != "Conv" or self.rank(node.input[1]) != 4:
            return None
        source, weight, result = map(self.shape, (*node.input[:2], node.output[0]))
        groups, window = attributes(node).get("group", 1), Window.of(node, 2)
        depthwise = groups == source[1] == result[1]
        if source[1] % self._block or result[1] % self._block or not (groups == 1 or depthwise):
            return None
        before = [window.pad_before(i, weight[2 + i], source[2 + i], result[2 + i]) for i in (0, 1)]
        if min(before) < 0:
            return None
        return Geometry(source, result, weight, window.strides, window.dilations, before, depthwise)

    def _elementwise(
        self, op_type: str, names: list[str], given: dict[str, Any]
    ) -> tuple[str, Shape] | None:
        if op_type not in _ELEMENTWISE:
            return None
        full = [n for n in names if n and not (n in self.weights and self.weights[n].size == 1)]
        shapes = {self._twins[name][1] for name in full if name in self._twins}
        plain = [name for name in full if name not in self._twins]
        if len(shapes) != 1 or any(
            n not in self.tensors or self.shape(n) not in shapes for n in plain
        ):
            return None
        shape = shapes.pop()
        operands = [self._blocked(name, shape) if name in full else name for name in names]
        return super().node(op_type, *operands, **given), shape

    def _blocked(self, name: str, shape: Shape) -> str:
        if name not in self._twins:
            self._twins[name] = self.ReorderInput(name, domain=DOMAIN), shape
        return self._twins[name][0]

    def _plain(self, blocked: str, shape: Shape) -> str:
        name = self.ReorderOutput(blocked, domain=DOMAIN, channels=shape[1])
        self._twins[name] = blocked, shape
        return name

    def _conv(
        self,
        source: str,
        weight: str,
        geometry: Geometry,
        strides: list[int],
        pads: list[int],
        *bias: str,
    ) -> str:
        groups = geometry.weight[0] if geometry.depthwise else 1
        given = {"strides": strides, "pads": pads, "dilations": geometry.dilations, "group": groups}
        return self.Conv(
            source, weight, *bias, domain=DOMAIN, kernel_shape=geometry.weight[2:], **given
        )

    def _filters(self, weight: str, geometry: Geometry, backward: bool) -> str:
        """(out / block, in / block, taps, in block, out block), under the usual 4-D shape."""
        block, (outputs, inputs, *kernel) = self._block, geometry.weight
        taps = math.prod(kernel)
        # The runtime is quick at transposing large matrices and at gathering rows, and slow
        # otherwise: for each small matrix, it would wake every thread.
        swapped = backward and not geometry.depthwise
        order: Array = np.arange(outputs * inputs * taps // block)
        if swapped:
            rows = self.Transpose(self.Reshape(weight, [-1, taps]), perm=[1, 0])
            order = order.reshape(taps, outputs // block, block, -1).transpose(3, 1, 0, 2)
            outputs, inputs = inputs, outputs
        else:
            rows = self.Transpose(self.Reshape(weight, [-1, block, inputs * taps]), perm=[0, 2, 1])
            order = order.reshape(outputs // block, -1, min(inputs, block), taps).swapaxes(2, 3)
        if swapped or taps > 1:
            order = order[:, :, :: -1 if backward else 1]
            rows = blocks_in_order(self, rows, block, order)
        return self.Reshape(rows, [outputs, inputs, *kernel])

    def _input_gradient(self, dy: str, weight: str, geometry: Geometry) -> str | None:
        """A convolution with the flipped weight, over the gradient with zeros put between."""
        pointwise = not any(geometry.spans)
        if max(geometry.strides) > 1 and not (geometry.depthwise or pointwise):
            return None
        before = [span - pad for span, pad in zip(geometry.spans, geometry.before)]
        columns = zip(geometry.spans, geometry.after, geometry.strides)
        after = [span - pad - (stride - 1) for span, pad, stride in columns]
        if min(before + after) < 0 or (pointwise and any(before + after)):
            return None
        filters = self._filters(weight, geometry, backward=True)
        if pointwise:
            return self._spread(self._conv(dy, filters, geometry, [1, 1], [0] * 4), geometry)
        return self._conv(self._spread(dy, geometry), filters, geometry, [1, 1], before + after)

    def _spread(self, blocked: str, geometry: Geometry) -> str:
        if max(geometry.strides) == 1:
            return blocked
        (rows, columns), (height, width) = geometry.strides, geometry.result[2:]
        kept = np.zeros((height * rows, width * columns, self._block), np.float32)
        kept[::rows, ::columns] = 1
        repeated = self.Upsample(blocked, domain=DOMAIN, scales=[1, 1, rows, columns])
        masked = self.Mul(self.Reshape(repeated, [-1, kept.size]), kept.ravel())
        return self.Reshape(masked, [geometry.result[0], -1, *kept.shape[:2]])
