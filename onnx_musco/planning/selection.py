"""Which layers may be factorized, and why the others may not."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from onnx_musco.errors import InputError
from onnx_musco.graph.find import Unusable, find_all
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network, reads
from onnx_musco.graph.normalize import LAYER_OPERATORS

_MAX_STEM_CHANNELS = 4


@dataclass(frozen=True)
class Selection:
    """`reasons` says, by name, why each of `found` is not among `layers`."""

    found: Sequence[Layer | Unusable]
    layers: Sequence[Layer]
    reasons: Mapping[str, str]


class Matcher:
    """Matches a layer by its node's name, or its weight's before or after simplification."""

    def __init__(self, given: Network, simplified: Network) -> None:
        nodes = {node.name: node for node in given.nodes}
        self._names: dict[str, set[str]] = {}
        for each in find_all(simplified):
            names = self._names[each.name] = {each.name}
            if isinstance(each, Layer):
                names.add(each.weight_name)
            for name in nodes[each.name].input[:2] if each.name in nodes else ():
                if name in given.weights:
                    names.add(name)

    def matching(self, pattern: str, origin: str) -> set[str]:
        if pattern in self._names:
            return {pattern}
        matched = {
            layer
            for layer, names in self._names.items()
            if any(name == pattern or fnmatchcase(name, pattern) for name in names)
        }
        if not matched:
            raise InputError(f"{origin} {pattern!r} matches no layer; `inspect` lists their names")
        return matched

    def matching_any(self, patterns: str | Sequence[str], origin: str) -> set[str]:
        listed = [patterns] if isinstance(patterns, str) else patterns
        return {name for pattern in listed for name in self.matching(pattern, origin)}


def select(
    network: Network, included: set[str] | None = None, excluded: set[str] | None = None
) -> Selection:
    """With `included`, only those layers are taken, and a first layer among them is too."""
    found, stems = find_all(network), _first_layers(network)
    reasons = {}
    for each in found:
        if isinstance(each, Unusable):
            reasons[each.name] = each.reason
        elif excluded and each.name in excluded:
            reasons[each.name] = "excluded"
        elif included is not None and each.name not in included:
            reasons[each.name] = "not included"
        elif reason := _unfit(network, each):
            reasons[each.name] = reason
        elif included is None and each.nodes[0] in stems and _takes_pixels(each):
            reasons[each.name] = "first layer, with few input channels; --include takes it"
    layers = [each for each in found if isinstance(each, Layer) and each.name not in reasons]
    return Selection(found, layers, reasons)


def _takes_pixels(layer: Layer) -> bool:
    few = layer.shape[1] * layer.form.groups <= _MAX_STEM_CHANNELS
    return few and layer.form.window is not None and layer.chain is None


def _unfit(network: Network, layer: Layer) -> str | None:
    peaks = [np.abs(network.weights[name]).max() for name in layer.tensors]
    if not all(map(math.isfinite, peaks)):
        raise InputError(
            f"weight {layer.weight_name!r} holds infinity; --exclude layer {layer.name!r}"
        )
    if layer.form.groups > 1 and min(layer.group_shape[:2]) == 1:
        return "depthwise: already as lean as a chain's stage"
    return None if min(peaks) else "its weight is all zero"


def _first_layers(network: Network) -> set[int]:
    """The nodes that have no layer before them."""
    deep, first = set[str](), set()
    for index, node in enumerate(network.nodes):
        if deep.isdisjoint(reads(node)):
            first.add(index)
        if index not in first or node.op_type in LAYER_OPERATORS:
            deep.update(node.output)
    return first
