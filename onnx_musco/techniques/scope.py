"""The layers and widths that a run may change."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from onnx_musco.algebra.chain import Choice
from onnx_musco.errors import InputError
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.inputs.options import Options
from onnx_musco.techniques.prune.find import find_widths
from onnx_musco.techniques.prune.site import FixedWidth, Width
from onnx_musco.techniques.selection import Selection, select, select_widths


@dataclass(frozen=True)
class Request:
    """What the user named: layers, and the sizes of a plan's widths. None includes every layer."""

    included: set[str] | None = None
    excluded: Collection[str] = ()
    sizes: Mapping[str, int] | None = None


@dataclass(frozen=True)
class Scope:
    """`chains` are those that each layer may become. `fixed` says why other widths stay whole."""

    selection: Selection
    chains: Mapping[Layer, Sequence[Choice]]
    widths: Sequence[Width]
    fixed: Mapping[str, str]


def find_scope(
    network: Network, tensors: Tensors, request: Request, options: Options, real_samples: bool
) -> Scope:
    included, sizes = request.included, request.sizes
    # Generated images leave real channels silent, so without samples pruning has to be asked for.
    prunes = sizes or (options.reduces("widths") and (real_samples or options.reduce))
    found = find_widths(network, tensors) if prunes else []
    if sizes:
        planned = [_planned(found, name, size) for name, size in sizes.items()]
        found, included = [*planned], set(included or ()).union(*(w.readers for w in planned))
    selection = select(network, included, request.excluded, options.reductions() == {"all"})
    untouched = set(request.excluded)
    if included is not None and not sizes:
        # A depthwise layer cannot be included, and passes its channels through.
        depthwise = {e.name for e in selection.found if isinstance(e, Layer) and e.form.groups > 1}
        untouched |= {each.name for each in selection.found} - included - depthwise
    chains = selection.choices(options.chain_method(), options.align)
    if options.leaves_out("ranks"):
        chains = {layer: [] for layer in chains}
    return Scope(selection, chains, *select_widths(found, selection, untouched))


def _planned(found: Sequence[Width | FixedWidth], name: str, size: int) -> Width:
    width = next((each for each in found if each.name == name), None)
    if not isinstance(width, Width):
        cause = f"cannot be narrowed ({width.reason})" if width else "is not in the model"
        raise InputError(f"the plan's width {name!r} {cause}; `inspect` lists the widths")
    if size > width.count:
        raise InputError(f'the plan gives {name!r} "keep": {size}; the most is {width.count}')
    return width
