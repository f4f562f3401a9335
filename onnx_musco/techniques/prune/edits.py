"""What must change in a node that is not a layer when its tensors shrink, and when it cannot.

Which axis of a tensor shrinks is known only once the whole graph has been traced. So the rules
note edits on the way, and each edit is asked afterwards for what stands in its way.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from onnx import NodeProto

from onnx_musco.arrays import Array
from onnx_musco.graph.network import attributes, set_attributes
from onnx_musco.graph.sizes import Dim, Entry
from onnx_musco.techniques.prune.editor import Editor
from onnx_musco.techniques.prune.units import Line

Lines = Mapping[str, Line]
Obstacles = Iterator[tuple[str, str]]
"""Tensors that must not shrink, each with the reason."""


def unknown_operator(node: NodeProto) -> str:
    return f"its channels pass through {node.op_type}, which cannot be narrowed"


def size_in_use(node: NodeProto) -> str:
    return f"the number of its channels is used by {node.op_type}"


def free(lines: Lines, dims: Iterable[Dim]) -> list[str]:
    """The tensors that can shrink along the given axis."""
    return [name for name, axis in dims if name in lines and lines[name].axis == axis]


@dataclass(frozen=True, eq=False)
class Edit(ABC):
    node: NodeProto

    @property
    def output(self) -> str:
        return self.node.output[0]

    @property
    def watched(self) -> set[str]:
        """The tensors whose shrinking calls for this edit."""
        return {*self.node.input[:1], self.output}

    def obstacles(self, lines: Lines) -> Obstacles:
        yield from ()

    @abstractmethod
    def apply(self, editor: Editor) -> None: ...


@dataclass(frozen=True, eq=False)
class Operand(Edit):
    """An input that no layer writes, such as a scale or a mask, and that may span the channels.

    `axes` maps the output's axes to those of the operand that are longer than 1. If the operand
    `repeats`, that axis may hold the channels once for each sample.
    """

    position: int
    axes: Mapping[int, int]
    repeats: bool

    def apply(self, editor: Editor) -> None:
        shrinking, indices = editor.kept.get(self.output, (-1, np.zeros(0)))
        if shrinking not in self.axes:
            return
        axis, place = self.axes[shrinking], (self.output, self.position)
        if not self.repeats:
            editor.take(*place, axis, indices)
            return
        shape = editor.tensors[self.node.input[self.position]].shape
        before, after = [0] * axis, [0] * (len(shape) - axis - 1)
        editor.insert(*place, "Unsqueeze", [axis])
        editor.insert(*place, "Reshape", [*before, -1, shape[axis], *after])
        editor.take(*place, axis + 1, indices)
        editor.insert(*place, "Reshape", [*before, 1, -1, *after])
        editor.insert(*place, "Squeeze", [axis])


@dataclass(frozen=True, eq=False)
class SizeInput(Edit):
    """An input of sizes. Those in `axes` are the output's, by entry. The others must not change."""

    position: int
    entries: Array
    axes: Mapping[int, int]

    @property
    def watched(self) -> set[str]:
        return {self.output} | {name for entry in self.entries.flat for name, _ in entry.dims}

    def obstacles(self, lines: Lines) -> Obstacles:
        for place, entry in enumerate(self.entries.flat):
            if entry.fixed is not None:
                continue
            changing = free(lines, [*entry.factors, *entry.others])
            if not free(lines, [(self.output, self.axes.get(place, -1))]):
                yield from ((name, size_in_use(self.node)) for name in changing)
            elif not self._can_scale(entry, lines):
                reason = f"the size of its channels in {self.node.op_type} cannot be followed"
                yield from ((name, reason) for name in (self.output, *changing))

    def _can_scale(self, entry: Entry, lines: Lines) -> bool:
        factors = free(lines, entry.factors)
        if not entry.positive or free(lines, entry.others) or len(factors) > 1:
            return False
        return all(lines[name].shrinks_like(lines[self.output]) for name in factors)

    def apply(self, editor: Editor) -> None:
        changes, scaled = dict[int, int](), None
        for place, entry in enumerate(self.entries.flat):
            axis = self.axes.get(place, -1)
            follows = any(editor.shrinks(*dim) for dim in entry.dims)
            if not editor.shrinks(self.output, axis):
                changes |= {place: entry.fixed} if follows else {}
            elif entry.fixed is not None:
                changes[place] = editor.shape(self.output)[axis]
            elif not follows:
                scaled = place
        info = editor.tensors[self.node.input[self.position]]
        values = [changes.get(place, entry.fixed) for place, entry in enumerate(self.entries.flat)]
        if changes and None not in values:
            constant = np.array(values, info.dtype).reshape(info.shape)
            editor.set_input(self.output, self.position, constant)
        elif changes:
            editor.set_entries(self.output, self.position, changes)
        if scaled is not None:
            after, before = editor.shape(self.output), editor.tensors[self.output].shape
            for op_type, shape in (("Mul", after), ("Div", before)):
                factors = np.ones(info.size, info.dtype)
                factors[scaled] = shape[self.axes[scaled]]
                editor.insert(self.output, self.position, op_type, factors)


@dataclass(frozen=True, eq=False)
class SplitSizes(Edit):
    axis: int

    def apply(self, editor: Editor) -> None:
        if not editor.shrinks(self.node.input[0], self.axis):
            return
        sizes = [editor.shape(name)[self.axis] for name in self.node.output]
        set_attributes(editor.node(self.output), num_outputs=None)
        editor.set_argument(self.output, "split", sizes)


@dataclass(frozen=True, eq=False)
class SliceBounds(Edit):
    slices: Mapping[int, slice]

    def apply(self, editor: Editor) -> None:
        source = self.node.input[0]
        axis, indices = editor.kept.get(source, (-1, np.zeros(0)))
        if axis not in self.slices:
            return
        bounds = {each: (part.start, part.stop) for each, part in self.slices.items()}
        taken = self.slices[axis].indices(editor.tensors[source].shape[axis])
        bounds[axis] = tuple(np.searchsorted(indices, taken[:2]).tolist())
        for name, values in zip(("starts", "ends"), zip(*bounds.values())):
            editor.set_argument(self.output, name, values)


@dataclass(frozen=True, eq=False)
class HeadCount(Edit):
    """An attribute that counts the heads of an input."""

    attribute: str
    tensor: str

    def apply(self, editor: Editor) -> None:
        share = Fraction(math.prod(editor.shape(self.tensor)), editor.tensors[self.tensor].size)
        count = attributes(self.node)[self.attribute]
        set_attributes(editor.node(self.output), **{self.attribute: int(count * share)})


@dataclass(frozen=True, eq=False)
class HeadMask(Edit):
    """The mask of an Attention node, if it has a head axis."""

    def apply(self, editor: Editor) -> None:
        queries, mask = self.node.input[0], editor.tensors[self.node.input[3]].shape
        axis, indices = editor.kept[queries]
        size = editor.tensors[queries].shape[axis] // mask[-3]
        editor.take(self.output, 3, len(mask) - 3, indices[::size] // size)
