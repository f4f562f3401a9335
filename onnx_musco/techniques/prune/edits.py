"""What must change in a node that is not a layer when its tensors shrink.

Which axis of a tensor shrinks is known only once the whole graph has been traced. So the rules
note edits on the way, and each edit looks for itself whether it has anything to do.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from onnx import NodeProto

from onnx_musco.arrays import Array
from onnx_musco.graph.network import attributes, set_attributes
from onnx_musco.techniques.prune.editor import Editor


@dataclass(frozen=True, eq=False)
class Edit:
    """`apply` changes the node, and is needed if one of the `watched` tensors shrinks."""

    node: NodeProto
    watched: set[str]
    apply: Callable[[Editor, NodeProto], None]
    comes_first: bool = False


def narrow_operand(
    editor: Editor, node: NodeProto, position: int, axes: Mapping[int, int], repeats: bool
) -> None:
    """An input that no layer writes, such as a scale or a mask, and that may span the channels.

    `axes` maps the output's axes to those of the operand that are longer than 1. If the operand
    `repeats`, that axis may hold the channels once for each sample.
    """
    shrinking, indices = editor.kept.get(node.output[0], (-1, np.zeros(0)))
    if shrinking not in axes:
        return
    axis, place = axes[shrinking], (node, position)
    if not repeats:
        editor.take(*place, axis, indices)
        return
    shape = editor.tensors[node.input[position]].shape
    before, after = [0] * axis, [0] * (len(shape) - axis - 1)
    editor.insert(*place, "Unsqueeze", [axis])
    editor.insert(*place, "Reshape", [*before, -1, shape[axis], *after])
    editor.take(*place, axis + 1, indices)
    editor.insert(*place, "Reshape", [*before, 1, -1, *after])
    editor.insert(*place, "Squeeze", [axis])


def set_sizes(
    editor: Editor, node: NodeProto, position: int, entries: Array, axes: Mapping[int, int]
) -> None:
    """An input of sizes. Those in `axes` are the output's, by entry. The others must not change."""
    output, changes, scaled = node.output[0], dict[int, int](), None
    for place, entry in enumerate(entries.flat):
        axis, follows = axes.get(place, -1), any(editor.shrinks(*dim) for dim in entry.dims)
        if not editor.shrinks(output, axis):
            changes |= {place: entry.fixed} if follows else {}
        elif entry.fixed is not None:
            changes[place] = editor.shape(output)[axis]
        elif not follows:
            scaled = place
    info = editor.tensors[node.input[position]]
    values = [changes.get(place, entry.fixed) for place, entry in enumerate(entries.flat)]
    if changes and None not in values:
        editor.set_input(node, position, np.array(values, info.dtype).reshape(info.shape))
    elif changes:
        editor.set_entries(node, position, changes)
    if scaled is not None:
        after, before = editor.shape(output), editor.tensors[output].shape
        for op_type, shape in (("Mul", after), ("Div", before)):
            factors = np.ones(info.size, info.dtype)
            factors[scaled] = shape[axes[scaled]]
            editor.insert(node, position, op_type, factors)


def set_split(editor: Editor, node: NodeProto, axis: int) -> None:
    if editor.shrinks(node.input[0], axis):
        set_attributes(editor.copy_of(node), num_outputs=None)
        editor.set_argument(node, "split", [editor.shape(name)[axis] for name in node.output])


def set_bounds(editor: Editor, node: NodeProto, slices: Mapping[int, slice]) -> None:
    axis, indices = editor.kept.get(node.input[0], (-1, np.zeros(0)))
    if axis not in slices:
        return
    bounds = {each: (part.start, part.stop) for each, part in slices.items()}
    taken = slices[axis].indices(editor.tensors[node.input[0]].shape[axis])
    bounds[axis] = tuple(np.searchsorted(indices, taken[:2]).tolist())
    for name, values in zip(("starts", "ends"), zip(*bounds.values())):
        editor.set_argument(node, name, values)


def count_heads(editor: Editor, node: NodeProto, attribute: str, tensor: str) -> None:
    """For an attribute that counts the heads of that input."""
    left, whole = math.prod(editor.shape(tensor)), editor.tensors[tensor].size
    set_attributes(editor.copy_of(node), **{attribute: attributes(node)[attribute] * left // whole})


def narrow_mask(editor: Editor, attention: NodeProto) -> None:
    """For a mask that has a head axis."""
    queries, mask = attention.input[0], editor.tensors[attention.input[3]].shape
    axis, indices = editor.kept[queries]
    size = editor.tensors[queries].shape[axis] // mask[-3]
    editor.take(attention, 3, len(mask) - 3, indices[::size] // size)
