"""Which layers may be factorized, and why the others may not."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from onnx_musco.algebra.chain import Choice
from onnx_musco.costs.candidates import choices_for
from onnx_musco.errors import InputError
from onnx_musco.graph.find import Unusable, find_all
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network, reads
from onnx_musco.graph.normalize import LAYER_OPERATORS
from onnx_musco.techniques.prune.site import FixedWidth, Width

_MAX_STEM_CHANNELS = 4
# From this many pixels on, the patches of an image are redundant enough to project.
_LARGE_KERNEL = 36


@dataclass(frozen=True)
class Selection:
    """`reasons` says, by name, why each of `found` is not among `layers`.

    `stems` are first layers among those that the user did not ask for.
    """

    found: Sequence[Layer | Unusable]
    layers: Sequence[Layer]
    reasons: Mapping[str, str]
    stems: Sequence[Layer]

    def choices(self, method: str, align: int) -> dict[Layer, list[Choice]]:
        """Any chain but SVD's would run its first stages at the image's full size."""
        return choices_for(self.layers, method, align) | choices_for(self.stems, "svd", align)


def select(
    network: Network,
    included: set[str] | None = None,
    excluded: Collection[str] = (),
    large_stems: bool = False,
) -> Selection:
    """With `included`, only those layers are taken, and a first layer among them is too.

    With `large_stems`, so is a first layer that has a large kernel.
    """
    found, stems, varying = find_all(network), _first_layers(network), _varying(network)
    reasons, taken_stems = {}, []
    for each in found:
        if isinstance(each, Unusable):
            reasons[each.name] = each.reason
        elif each.name in excluded:
            reasons[each.name] = "excluded"
        elif included is not None and each.name not in included:
            reasons[each.name] = "not included"
        elif each.source not in varying:
            reasons[each.name] = "its input does not depend on the model's"
        elif reason := _unfit(network, each):
            reasons[each.name] = reason
        elif included is None and each.nodes[0] in stems and _takes_pixels(each):
            if large_stems and math.prod(each.shape[2:]) >= _LARGE_KERNEL:
                taken_stems.append(each)
            else:
                reasons[each.name] = "first layer, with few input channels; --include takes it"
    layers = [each for each in found if isinstance(each, Layer) and each.name not in reasons]
    return Selection(found, layers, reasons, taken_stems)


def select_widths(
    found: Sequence[Width | FixedWidth], selection: Selection, untouched: Collection[str]
) -> tuple[list[Width], dict[str, str]]:
    """Those that may be narrowed, and why the others may not. Readers have to be refitted."""
    fitted, widths, reasons = {layer.name for layer in selection.layers}, [], {}
    for each in found:
        if isinstance(each, FixedWidth):
            reasons[each.name] = each.reason
        elif fitted.issuperset(each.readers) and not any(
            name in untouched for name in each.writers
        ):
            widths.append(each)
        else:
            reasons[each.name] = "one of its layers is left alone"
    return widths, reasons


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


def _varying(network: Network) -> set[str]:
    return network.downstream(
        value.name for value in network.inputs if value.name not in network.weights
    )


def _first_layers(network: Network) -> set[int]:
    """The nodes that have no layer before them."""
    deep, first = set[str](), set()
    for index, node in enumerate(network.nodes):
        if deep.isdisjoint(reads(node)):
            first.add(index)
        if index not in first or node.op_type in LAYER_OPERATORS:
            deep.update(node.output)
    return first
