"""Find a network's widths, and the reason for each layer that has none."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Names, Network
from onnx_musco.techniques.prune.edits import Edit
from onnx_musco.techniques.prune.follow import SINGLE, follow
from onnx_musco.techniques.prune.trace import Trace
from onnx_musco.techniques.prune.units import FIXED, Line, Units, collapsed, varying_axes


@dataclass(frozen=True, eq=False)
class Width:
    """`count` neurons, heads or channels, of which any non-empty subset can stay.

    Each array is (count, k): the k indices that each unit owns. Those of `writers` are a layer's
    output channels; depthwise layers on the way count as writers only. Those of `readers` are its
    input channels. `tensors` has the axis and indices of each activation that shrinks, at the
    probed `shapes`; where batch and heads share an axis, they are those of one sample.
    `products` are the outputs of nodes that multiply, shrink in proportion, and are not layers.
    """

    name: str
    kind: str
    count: int
    writers: Mapping[str, Array] = field(repr=False)
    readers: Mapping[str, Array] = field(repr=False)
    tensors: Mapping[str, tuple[int, Array]] = field(repr=False)
    products: tuple[str, ...] = field(repr=False)
    edits: tuple[Edit, ...] = field(repr=False)
    shapes: Tensors = field(repr=False)


@dataclass(frozen=True)
class FixedWidth:
    """A layer none of whose output channels can be removed."""

    name: str
    reason: str


def find_widths(network: Network, tensors: Tensors) -> list[Width | FixedWidth]:
    """In the order of their first writers. `tensors` is a probe of `network`."""
    layers = find_layers(network)
    if not layers:
        return []
    trace = Trace(network, tensors)
    channels = follow(trace, layers)
    units = trace.channels.units()
    written = {name: units.of[ids] for name, ids in channels.items()}
    held = {name: units.of[flow] for name, flow in trace.flows.items()}
    readers = [layer for layer in layers if layer.form.groups == 1 and layer.source in held]
    groups = _groups([*written.values(), *held.values()], units.free.size)
    lines = _settled_lines(trace, units, groups, written, readers)

    writing = _by_group(written, units, groups)
    reading = {layer.name: lines[layer.source].units for layer in readers if layer.source in lines}
    read = _by_group(reading, units, groups)
    shrinking = _by_group({name: line.units for name, line in lines.items()}, units, groups)

    def width(name: str, group: int, first: Layer) -> Width:
        own = {n: (lines[n].axis, indices) for n, indices in shrinking[group].items()}
        products = tuple(tensor for tensor in trace.products if tensor in own)
        count, each = writing[group][first.name].shape
        kind = "heads" if products and each > 1 else "channels" if first.form.window else "neurons"
        needed = tuple(edit for edit in trace.edits if edit.watched & own.keys())
        return Width(name, kind, count, writing[group], read[group], own, products, needed, tensors)

    found: list[Width | FixedWidth] = []
    names = Names(written)
    for layer in layers:
        own = written[layer.name]
        if not units.free[own].any():
            found.append(FixedWidth(layer.name, units.reasons[own[0]]))
        parts = list(dict.fromkeys(groups[own].tolist()))
        for number, group in enumerate(parts, 1):
            if group in writing and next(iter(writing[group])) == layer.name:
                name = names.fresh(f"{layer.name}#{number}") if len(parts) > 1 else layer.name
                found.append(width(name, group, layer))
    return found


def _groups(members: Iterable[Array], count: int) -> Array:
    """Units are alike, and so of one width, if they occur equally often in every member."""
    groups, taken = np.zeros(count, np.int64), 1
    for member in members:
        units, times = np.unique(member, return_counts=True)
        kinds, kind = np.unique(groups[units] * (times.max() + 1) + times, return_inverse=True)
        groups[units], taken = taken + kind, taken + len(kinds)
    return groups


def _settled_lines(
    trace: Trace,
    units: Units,
    groups: Array,
    written: Mapping[str, Array],
    readers: Sequence[Layer],
) -> dict[str, Line]:
    """Fix units until nothing stands in the way of the rest."""
    unread = np.ones_like(units.free)
    for layer in readers:
        read = units.of[trace.flows[layer.source]].ravel()
        unread[read] = False
        both = np.intersect1d(read, written[layer.name])
        units.fix(both, "one layer both reads and writes its channels")
    units.fix(np.flatnonzero(np.bincount(groups)[groups] == 1), SINGLE)
    units.fix(np.flatnonzero(unread), "no layer reads its channels")
    while True:
        before, lines = units.free.sum(), _lines(trace, units)
        for check in trace.checks:
            for tensor, reason in check(lines):
                units.fix(lines[tensor].units, reason)
        if units.free.sum() == before:
            return lines


def _lines(trace: Trace, units: Units) -> dict[str, Line]:
    lines = {}
    for name, flow in trace.flows.items():
        held = collapsed(units.free_of(flow))
        axes = varying_axes(held)
        if len(axes) == 1:
            lines[name] = Line(axes[0], held.ravel())
        else:
            units.fix(held, "its channels are spread over several axes")
    return lines


def _by_group(
    members: Mapping[str, Array], units: Units, groups: Array
) -> dict[int, dict[str, Array]]:
    """For each group, and each member that has its units: the (count, k) places that they own."""
    found: dict[int, dict[str, Array]] = defaultdict(dict)
    for name, held in members.items():
        places = np.argsort(held, kind="stable")
        places = places[(held[places] != FIXED) & units.free[held[places]]]
        for group in np.unique(groups[held[places]]).tolist():
            own = places[groups[held[places]] == group]
            found[group][name] = own.reshape(len(np.unique(held[own])), -1)
    return dict(found)
