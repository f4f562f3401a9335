"""The layers, widths and blocks that a run may change."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from onnx_musco.algebra.chain import Choice
from onnx_musco.costs.candidates import choices_for
from onnx_musco.errors import InputError
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.find import Unusable, find_all
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.graph.normalize import LAYER_OPERATORS
from onnx_musco.inputs.options import Options
from onnx_musco.techniques.drop.blocks import Block, find_blocks
from onnx_musco.techniques.prune.find import FixedWidth, Width, find_widths

_MAX_STEM_CHANNELS = 4
# From this many pixels on, the patches of an image are redundant enough to project.
_LARGE_KERNEL = 36


@dataclass(frozen=True)
class Request:
    """What the user named: layers, and a plan's widths and blocks. None includes every layer."""

    included: set[str] | None = None
    excluded: Collection[str] = ()
    sizes: Mapping[str, int] | None = None
    blocks: Collection[str] = ()


@dataclass(frozen=True)
class Selection:
    """`reasons` says, by name, why each of `found` is not among `layers`.

    `stems` are first layers among those that the user did not ask for.
    """

    found: Sequence[Layer | Unusable]
    layers: Sequence[Layer]
    reasons: Mapping[str, str]
    stems: Sequence[Layer]


@dataclass(frozen=True)
class Scope:
    """`chains` are those that each layer may become. `fixed` says why other widths stay whole."""

    selection: Selection
    chains: Mapping[Layer, Sequence[Choice]]
    widths: Sequence[Width]
    fixed: Mapping[str, str]
    blocks: Sequence[Block]


def find_scope(
    network: Network, tensors: Tensors, request: Request, options: Options, real_samples: bool
) -> Scope:
    included, sizes = request.included, request.sizes
    # Generated images leave real channels silent, so without samples pruning has to be asked for.
    prunes = sizes or (options.reduces("widths") and (real_samples or options.reduce))
    found = find_widths(network, tensors) if prunes else []
    drops = request.blocks or (options.reduces("blocks") and (real_samples or options.reduce))
    blocks = find_blocks(network, tensors) if drops else []
    if request.blocks:
        blocks = [_planned_block(blocks, name) for name in request.blocks]
        own = (layer.name for block in blocks for layer in block.layers)
        included = None if included is None else included.union(own)
    if sizes:
        planned = [_planned_width(found, name, size) for name, size in sizes.items()]
        readers = (width.readers for width in planned)
        found, included = [*planned], None if included is None else included.union(*readers)
    selection = select(network, included, request.excluded, options.reductions() == {"all"})
    untouched = set(request.excluded)
    if included is not None and not sizes:
        # A depthwise layer cannot be included, and passes its channels through.
        depthwise = {e.name for e in selection.found if isinstance(e, Layer) and e.form.groups > 1}
        untouched |= {each.name for each in selection.found} - included - depthwise
    chains = choices_for(selection.layers, options.chain_method(), options.align)
    # Any chain but SVD's would run its first stages at the image's full size.
    chains |= choices_for(selection.stems, "svd", options.align)
    if options.leaves_out("ranks"):
        chains = {layer: [] for layer in chains}
    named = {layer.name for layer in selection.layers}
    # A block's damage is told by its last layers' statistics, and a width's readers are refitted.
    free = [
        block
        for block in blocks
        if untouched.isdisjoint(layer.name for layer in block.layers)
        and named.issuperset(layer.name for layer in block.ends)
    ]
    widths, fixed = [], {}
    for each in found:
        if isinstance(each, FixedWidth):
            fixed[each.name] = each.reason
        elif named.issuperset(each.readers) and untouched.isdisjoint(each.writers):
            widths.append(each)
        else:
            fixed[each.name] = "one of its layers is left alone"
    return Scope(selection, chains, widths, fixed, free)


def _planned_block(found: Sequence[Block], name: str) -> Block:
    if block := next((each for each in found if each.name == name), None):
        return block
    known = ", ".join(repr(each.name) for each in found) or "none"
    raise InputError(
        f"the plan's block {name!r} is not the last layer of a residual branch; "
        f"the model has {known}"
    )


def _planned_width(found: Sequence[Width | FixedWidth], name: str, size: int) -> Width:
    width = next((each for each in found if each.name == name), None)
    if not isinstance(width, Width):
        cause = f"cannot be narrowed ({width.reason})" if width else "is not in the model"
        raise InputError(f"the plan's width {name!r} {cause}; `inspect` lists the widths")
    if size > width.count:
        raise InputError(f'the plan gives {name!r} "keep": {size}; the most is {width.count}')
    return width


def select(
    network: Network,
    included: set[str] | None = None,
    excluded: Collection[str] = (),
    large_stems: bool = False,
) -> Selection:
    """With `included`, only those layers are taken, and a first layer among them is too.

    With `large_stems`, so is a first layer that has a large kernel.
    """
    found, reasons, stems = find_all(network), {}, []
    varying = network.downstream(v.name for v in network.inputs if v.name not in network.weights)
    deep = network.downstream(n.output[0] for n in network.nodes if n.op_type in LAYER_OPERATORS)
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
        elif included is None and each.source not in deep and _takes_pixels(each):
            if large_stems and math.prod(each.shape[2:]) >= _LARGE_KERNEL:
                stems.append(each)
            else:
                reasons[each.name] = "first layer, with few input channels; --include takes it"
    layers = [each for each in found if isinstance(each, Layer) and each.name not in reasons]
    return Selection(found, layers, reasons, stems)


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
