"""Follow a smaller image through the graph.

To the graph, a smaller image is the top left corner of the original: each tensor keeps some of its
positions. Which those are tells what becomes of every shape and constant that depends on the grid.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from onnx import NodeProto

from onnx_musco.graph.axes import RESHAPES, results
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, attributes, is_standard, reads, typed
from onnx_musco.graph.normalize import LAYER_OPERATORS
from onnx_musco.graph.shapes import Shapes
from onnx_musco.graph.sizes import Size
from onnx_musco.techniques.downscale.cells import (
    Cells,
    Cut,
    NotScalable,
    Pair,
    inner_shape,
    regrouped,
)

POOLS = ("AveragePool", "MaxPool")
_SLIDING = (*POOLS, "Conv", "ConvTranspose", "DepthToSpace", "Pad", "Resize", "SpaceToDepth")
_CHOOSING = ("ArgMax", "Compress", "NonMaxSuppression", "NonZero", "TopK")
_LOOKING_UP = ("GatherElements", "GatherND")
# They mix the positions of an axis, but take any number of them.
_NORMALIZING = ("GroupNormalization", "InstanceNormalization", "LogSoftmax", "Softmax")
_SUMMING = ("Attention", "Global", "MatMul", "Reduce")
# The bins of a box's side, and a matrix that converts boxes, have at most this many numbers.
_LARGEST_DECODING_WEIGHT = 17


def is_learned(network: Network, node: NodeProto) -> bool:
    """Whether the node is a layer, and not a product that decodes boxes."""
    size = sum(network.constants[name].size for name in node.input if name in network.constants)
    if size > _LARGEST_DECODING_WEIGHT or len(node.input) > 2:
        return node.op_type in LAYER_OPERATORS
    return not size and node.op_type.startswith("Conv")


def shapes_of_one_run(network: Network, tensors: Tensors) -> Shapes:
    """With the inputs' sizes taken as fixed, so that all shape arithmetic has a result."""
    inputs = (typed(v.name, tensors[v.name].dtype, tensors[v.name].shape) for v in network.inputs)
    return Shapes(replace(network, inputs=tuple(inputs)), tensors)


class Trace:
    """`cuts` has the tensors that shrink if `image`, with its rows along `axis`, has that `size`.

    `exits` are those of them that are needed at full size, by the caller or by the nodes in `tail`.
    `operands` has, by node and position, the inputs that must be made to fit the others.
    """

    def __init__(self, shapes: Shapes, image: str, axis: int, size: Pair) -> None:
        self.shapes, self.network, self.tensors = shapes, shapes.network, shapes.tensors
        self.image, self.axis, self.size = image, axis, size
        self.original: Pair = self.shape(image)[axis], self.shape(image)[axis + 1]
        self.cuts = {image: {axis + d: Cells.along(d, self.original[d], size[d]) for d in (0, 1)}}
        self.operands: dict[int, dict[int, dict[int, Cells]]] = {}
        self.tail, late, wanted = set[int](), set[str](), self.network.output_names
        for index, node in enumerate(self.network.nodes):
            shrunk = [name for name in reads(node) if name in self.cuts]
            if not late.isdisjoint(reads(node)) or (shrunk and self._needs_full_size(node)):
                self.tail.add(index)
                late.update(node.output)
                wanted += shrunk
            elif shrunk and node.op_type != "Shape":
                self._follow(index, node)
        self.exits = [name for name in dict.fromkeys(wanted) if name in self.cuts]
        for node in (self.network.nodes[index] for index in sorted(self.tail)):
            self._require_free_of_grid(node)

    def shape(self, name: str) -> tuple[int, ...]:
        return self.tensors[name].shape

    @cached_property
    def body(self) -> set[str]:
        """The tensors that lead to a layer. What comes after them only decodes."""
        layers = (node.output[0] for node in self.network.nodes if is_learned(self.network, node))
        return set(self.network.computing(layers).producers)

    @cached_property
    def from_pixels(self) -> set[str]:
        """The tensors that depend on the image's values, and not only on its size."""
        return self.network.downstream([self.image], ["Shape"])

    def _require_free_of_grid(self, node: NodeProto) -> None:
        """Candidates change their places, so the tail must not look anything up by those."""
        if is_learned(self.network, node) and not self._gives_vector(node):
            raise NotScalable(f"layer {node.name!r} goes on from positions that were chosen")
        axes = (cells for name in self.exits for cells in self.cuts[name].values())
        counts = {len(cells.table) for cells in axes if cells.direction is None}
        for name in set(reads(node)).intersection(self.tensors) - self.from_pixels:
            if counts.intersection(self.shape(name)):
                raise NotScalable(f"its node {node.name!r} decodes candidates after choosing them")

    def _gives_vector(self, node: NodeProto) -> bool:
        return sum(size > 1 for size in self.shape(node.output[0])[1:]) <= 1

    def _needs_full_size(self, node: NodeProto) -> bool:
        """Whether it chooses among positions, or leads to a weight for each of them."""
        if node.op_type == "Gather":
            return self.shapes.values(node.input[1]) is None
        if node.op_type in RESHAPES:
            layer = self.network.followed_by(node.output[0], *LAYER_OPERATORS)
            return layer is not None and self._gives_vector(node)
        if node.op_type == "Conv":
            return self._gives_vector(node)
        return node.op_type in (*_CHOOSING, *_LOOKING_UP)

    def _follow(self, index: int, node: NodeProto) -> None:
        kind, source, cut = node.op_type, node.input[0], None
        own = self.cuts.get(source) if is_standard(node) else None
        if own and kind in RESHAPES:
            cut = regrouped(own, self.shape(source), self.shape(node.output[0]))
        elif own and kind in _NORMALIZING:
            cut = own
        elif own and kind in _SLIDING:
            cut = None if self.cuts.keys() & node.input[1:] else self._slid(node, own)
        elif own and kind == "ScatterND":
            cut = self._assigned(index, node, own)
        elif is_standard(node):
            cut = self._carried(index, node)
        if cut is None:
            raise NotScalable(f"its {kind} node {node.name!r} does not work at another size")
        if shortened := {axis: cells for axis, cells in cut.items() if cells.table[:, 0].any()}:
            self.cuts.update(dict.fromkeys(results(node), shortened))

    def _slid(self, node: NodeProto, cut: Cut) -> Cut | None:
        source, result = self.shape(node.input[0]), self.shape(node.output[0])
        if node.op_type in POOLS and self._gives_vector(node):
            return {}
        inner, found = self._inner_result(node, inner_shape(source, cut)), {}
        if len(inner) != len(result):
            return None
        for axis, cells in cut.items():
            if cells.direction is not None and inner[axis] > 0:
                found[axis] = Cells.along(cells.direction, result[axis], inner[axis])
            elif (result[axis], inner[axis]) == (source[axis], len(cells.kept)):
                found[axis] = cells
            else:
                return None
        return found

    def _inner_result(self, node: NodeProto, inner: list[int]) -> list[int]:
        """The shape that a sliding operator gives for an input of that shape. Empty if none."""
        source = node.input[0]
        if node.op_type == "Resize":
            sizes = zip(self.shape(node.output[0]), inner, self.shape(source))
            return [-(-result * new // old) for result, new, old in sizes]
        found = self.shapes.inferred(node, {source: list(map(Size, inner))})
        return [(size and size.fixed) or 0 for size in found.get(node.output[0], ())]

    def _assigned(self, index: int, node: NodeProto, cut: Cut) -> Cut | None:
        """An assignment to some channels at all positions, whose indices therefore count up."""
        updates = self.cuts.get(node.input[2], {})
        if updates.keys() != cut.keys():
            return None
        firsts = {a: Cells.along(0, len(cells.table), len(cells.kept)) for a, cells in cut.items()}
        self.operands[index] = {1: firsts}
        return cut

    def _carried(self, index: int, node: NodeProto) -> Cut | None:
        axes, kind = self.shapes.axes(node), node.op_type
        cuts = {i: self.cuts[name] for i, name in enumerate(node.input) if name in self.cuts}
        if axes is None or not cuts.keys() <= axes.inputs.keys():
            return None
        found, mixed = dict[int, Cells](), []
        for position, cut in cuts.items():
            for axis, cells in cut.items():
                if (place := axes.inputs[position][axis]) is None:
                    mixed.append((axis, cells))
                elif not np.array_equal(found.setdefault(place, cells).kept, cells.kept):
                    return None
        for place, cells in found.items():
            for position, axis in axes.sources(place).items():
                spans = self.shape(node.input[position])[axis] > 1
                if spans and axis not in cuts.get(position, {}):
                    self.operands.setdefault(index, {}).setdefault(position, {})[axis] = cells
        if not mixed or kind.startswith(_SUMMING):
            # A product sums over an axis of both its factors.
            return None if kind == "MatMul" and len(mixed) == 1 else found
        if kind == "Concat":
            axis = attributes(node)["axis"] % len(self.shape(node.output[0]))
            blank = (np.zeros((self.shape(name)[axis], 5), int) for name in node.input)
            parts = [
                cuts[i][axis].table if axis in cuts.get(i, {}) else b for i, b in enumerate(blank)
            ]
            return found | {axis: Cells(np.concatenate(parts))}
        if kind in ("Gather", "Slice") and (ranges := self.shapes.ranges(node)):
            taken = {axis: Cells(cells.table[ranges[axis]]) for axis, cells in mixed}
            # What is taken first must be there, and the part must not be turned round.
            if all(not c.table[0, 0] and ranges[a].step > 0 for a, c in taken.items()):
                return found | (taken if kind == "Slice" else {})
        return None
