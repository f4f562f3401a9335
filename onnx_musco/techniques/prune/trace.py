"""What is known of the channels while a graph is followed from its inputs to its outputs."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from onnx import NodeProto

from onnx_musco.arrays import Array, Shape
from onnx_musco.graph.axes import ELEMENTWISE, Places
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network
from onnx_musco.graph.shapes import Shapes
from onnx_musco.graph.sizes import Dim, Entry
from onnx_musco.techniques.prune.edits import Edit, narrow_operand, set_sizes
from onnx_musco.techniques.prune.units import FIXED, Channels, Line, varying_axes

MEETS_FIXED = "its channels meet a tensor that cannot be narrowed"
Lines = Mapping[str, Line]
Obstacles = Iterator[tuple[str, str]]
"""Tensors that must not shrink, each with the reason."""


def size_in_use(node: NodeProto) -> str:
    return f"the number of its channels is used by {node.op_type}"


def shrinking(lines: Lines, dims: Iterable[Dim]) -> list[str]:
    """The tensors that can shrink along the given axis."""
    return [name for name, axis in dims if name in lines and lines[name].axis == axis]


class Trace:
    """A tensor's *flow* is the channel that each of its elements belongs to.

    It has the tensor's rank, and length 1 on each axis along which the channel stays the same.
    """

    def __init__(self, network: Network, tensors: Tensors) -> None:
        self.network, self.tensors = network, tensors
        self.channels, self.shapes = Channels(), Shapes(network, tensors)
        self.flows: dict[str, Array] = {}
        self.products: list[str] = []
        self.edits: list[Edit] = []
        self.checks: list[Callable[[Lines], Obstacles]] = []
        self._sized: set[tuple[str, int]] = set()
        self._varying = network.downstream(value.name for value in network.inputs)
        self._unordered: list[Dim] = []

    def shape(self, tensor: str) -> Shape:
        return self.tensors[tensor].shape

    def is_static(self, tensor: str, flow: Array) -> bool:
        """Whether the axes that hold its channels have the same length in every run."""
        sizes = self.shapes.shape(tensor)
        return all(sizes[axis].fixed for axis in varying_axes(flow))

    def stop(self, tensors: Iterable[str], reason: str) -> None:
        for name in tensors:
            if name in self.flows:
                self.channels.stop(self.flows[name], reason)

    def forbid(self, dims: Iterable[Dim], reason: str) -> None:
        """Those tensors must not shrink along those axes."""
        dims = list(dims)
        self.checks.append(lambda lines: ((name, reason) for name in shrinking(lines, dims)))

    def note(self, node: NodeProto, edit: Callable[..., None], **arguments: Any) -> None:
        """An edit for when the node's first input or its output shrinks."""
        self.edits.append(Edit(node, {*node.input[:1], node.output[0]}, partial(edit, **arguments)))

    def note_sizes(self, node: NodeProto, position: int, axes: Mapping[int, int]) -> None:
        """An input of sizes. `axes` has the output's axis for each entry that spells one out."""
        entries, output = self.shapes.entries(node.input[position]), node.output[0]
        if entries is None or (output, position) in self._sized:
            return
        self._sized.add((output, position))
        watched = {output} | {name for entry in entries.flat for name, _ in entry.dims}
        edit = partial(set_sizes, position=position, entries=entries, axes=axes)
        # Computed bounds get their old values first, so that a Split or Slice has the last word.
        self.edits.append(Edit(node, watched, edit, comes_first=True))
        for place, entry in enumerate(entries.flat):
            if entry.fixed is None:
                self.checks.append(partial(_size_obstacles, node, entry, axes.get(place, -1)))

    def note_unordered(self, tensor: str, axes: Iterable[int]) -> None:
        """Channels on those axes may go on to share an axis with the batch in an unknown order."""
        self._unordered += [(tensor, axis) for axis in axes]

    def moved(self, tensor: str, places: Places, rank: int) -> Array:
        """The tensor's flow on the axes of an output. Channels along a mixed axis are tied."""
        mixed = [axis for axis, place in enumerate(places) if place is None]
        flow = self.channels.tied_along(self.flows[tensor], mixed).squeeze(tuple(mixed))
        carried = [place for place in places if place is not None]
        widened = flow.reshape(flow.shape + (1,) * (rank - flow.ndim))
        return np.moveaxis(widened, range(flow.ndim), carried)

    def joined(self, flows: Sequence[Array]) -> Array | None:
        """The flow where those meet element by element."""
        coarsest = min(flows, key=np.size, default=None)
        for flow in flows:
            if coarsest is not None and flow is not coarsest:
                self.channels.tie(flow, coarsest)
        return coarsest

    def operand(self, node: NodeProto, position: int, places: Places, flow: Array) -> None:
        """An input without channels of its own, which meets the output's `flow`."""
        name, output = node.input[position], node.output[0]
        axes = {
            place: axis
            for axis, place in enumerate(places)
            if place is not None and self.shape(name)[axis] > 1 and flow.shape[place] > 1
        }
        if not axes:
            return
        varies = name in self._varying
        repeats = varies and not self.is_static(output, flow)
        may_be_mask = node.op_type in (*ELEMENTWISE, "Expand")
        self.note(node, narrow_operand, position=position, axes=axes, repeats=repeats)

        def obstacles(lines: Lines) -> Obstacles:
            if not shrinking(lines, [(output, axis) for axis in axes]):
                return
            # Picking from a tensor in each run costs time, which only heads are worth.
            if not (may_be_mask and _shares_units(output, self.products, lines)):
                yield output, MEETS_FIXED
            elif repeats and not self._samples_are_outermost(output, lines):
                yield output, "its heads share an axis with other sizes"

        if varies:
            self.checks.append(obstacles)

    def _samples_are_outermost(self, tensor: str, lines: Lines) -> bool:
        units, suspects = lines[tensor].units, shrinking(lines, self._unordered)
        once_each = len(np.unique(units)) == len(units)
        return once_each and not _shares_units(tensor, suspects, lines)


def _shares_units(tensor: str, others: Iterable[str], lines: Lines) -> bool:
    units = set(lines[tensor].units.tolist()) - {FIXED}
    return any(units.intersection(lines[n].units.tolist()) for n in others if n in lines)


def _size_obstacles(node: NodeProto, entry: Entry, axis: int, lines: Lines) -> Obstacles:
    """A computed size must stay as it is, or shrink in proportion with the output's `axis`."""
    factors, others = shrinking(lines, entry.factors), shrinking(lines, entry.others)
    output = node.output[0]
    if not shrinking(lines, [(output, axis)]):
        yield from ((name, size_in_use(node)) for name in (*factors, *others))
        return
    in_proportion = all(lines[name].shrinks_like(lines[output]) for name in factors)
    if others or len(factors) > 1 or not (entry.positive and in_proportion):
        reason = f"the size of its channels in {node.op_type} cannot be followed"
        yield from ((name, reason) for name in (output, *factors, *others))
