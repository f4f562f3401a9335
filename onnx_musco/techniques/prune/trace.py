"""What is known of the channels while a graph is followed from its inputs to its outputs."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from onnx import NodeProto

from onnx_musco.arrays import Array, Shape
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network
from onnx_musco.techniques.prune.edits import Edit, Lines, Obstacles, Operand, SizeInput, free
from onnx_musco.techniques.prune.sizes import Dim, Sizes
from onnx_musco.techniques.prune.units import FIXED, Channels

MEETS_FIXED = "its channels meet a tensor that cannot be narrowed"


@dataclass(frozen=True, eq=False)
class Flow:
    """The channel that each element of a tensor belongs to.

    `ids` has the tensor's rank, and length 1 where the channel is the same all along an axis.
    If `static`, its other axes have the same length in every run.
    """

    ids: Array
    static: bool = True


class Trace:
    def __init__(self, network: Network, tensors: Tensors) -> None:
        self.network, self.tensors = network, tensors
        self.channels, self.sizes = Channels(), Sizes(network, tensors)
        self.flows: dict[str, Flow] = {}
        self.products: list[str] = []
        self.edits: list[Edit] = []
        self.checks: list[Callable[[Lines], Obstacles]] = []
        self.sized: set[tuple[str, int]] = set()
        self._varying = network.downstream(value.name for value in network.inputs)
        self._unordered: list[Dim] = []

    def shape(self, tensor: str) -> Shape:
        return self.tensors[tensor].shape

    def stop(self, tensors: Iterable[str], reason: str) -> None:
        for name in tensors:
            if name in self.flows:
                self.channels.stop(self.flows[name].ids, reason)

    def forbid(self, dims: Iterable[Dim], reason: str) -> None:
        """Those tensors must not shrink along those axes."""
        dims = list(dims)
        self.checks.append(lambda lines: ((name, reason) for name in free(lines, dims)))

    def note(self, edit: Edit) -> None:
        self.edits.append(edit)
        self.checks.append(edit.obstacles)

    def note_sizes(self, node: NodeProto, position: int, axes: Mapping[int, int]) -> None:
        entries = self.sizes.entries(node.input[position])
        if entries is not None and (node.output[0], position) not in self.sized:
            self.sized.add((node.output[0], position))
            self.note(SizeInput(node, position, entries, axes))

    def note_unordered(self, tensor: str, axes: Iterable[int]) -> None:
        """Channels on those axes may go on to share an axis with the batch in an unknown order."""
        self._unordered += [(tensor, axis) for axis in axes]

    def mixed(self, tensor: str, axes: Iterable[int]) -> Flow | None:
        """The tensor's flow after an operator that works across those axes."""
        flow = self.flows.get(tensor)
        return flow and Flow(self.channels.tied_along(flow.ids, axes), flow.static)

    def joined(self, flows: Iterable[Flow | None], rank: int) -> Flow | None:
        """The flow where those meet element by element."""
        present = [flow for flow in flows if flow]
        if not present:
            return None
        coarsest = min((flow.ids for flow in present), key=np.size)
        for flow in present:
            if flow.ids is not coarsest:
                self.channels.tie(flow.ids, coarsest)
        ids = coarsest.reshape((1,) * (rank - coarsest.ndim) + coarsest.shape)
        return Flow(ids, all(flow.static for flow in present))

    def operand(
        self,
        node: NodeProto,
        position: int,
        flow: Flow,
        first_axis: int | None = None,
        may_be_mask: bool = False,
    ) -> None:
        """An input without channels of its own, whose axes are the output's from `first_axis`."""
        name, output = node.input[position], node.output[0]
        shape = self.shape(name)
        first = flow.ids.ndim - len(shape) if first_axis is None else first_axis
        spanned = [axis for axis, length in enumerate(shape) if length > 1]
        axes = {first + axis: axis for axis in spanned if flow.ids.shape[first + axis] > 1}
        if not axes:
            return
        varies = name in self._varying
        repeats = varies and not flow.static
        self.note(Operand(node, position, axes, repeats))

        def obstacles(lines: Lines) -> Obstacles:
            if not free(lines, [(output, axis) for axis in axes]):
                return
            # Picking from a tensor in each run costs time, which only heads are worth.
            if not (may_be_mask and self._shares_units(output, self.products, lines)):
                yield output, MEETS_FIXED
            elif repeats and not self._samples_are_outermost(output, lines):
                yield output, "its heads share an axis with other sizes"

        if varies:
            self.checks.append(obstacles)

    def _samples_are_outermost(self, tensor: str, lines: Lines) -> bool:
        units, suspects = lines[tensor].units, free(lines, self._unordered)
        once_each = len(np.unique(units)) == len(units)
        return once_each and not self._shares_units(tensor, suspects, lines)

    @staticmethod
    def _shares_units(tensor: str, others: Iterable[str], lines: Lines) -> bool:
        units = set(lines[tensor].units.tolist()) - {FIXED}
        return any(units.intersection(lines[n].units.tolist()) for n in others if n in lines)
