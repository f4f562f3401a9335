"""The chains that a layer could become."""

import itertools
import math
from collections.abc import Iterable

from onnx_musco.algebra.chain import Choice, Ranks
from onnx_musco.algebra.methods import METHODS
from onnx_musco.graph.costs import layer_parameters
from onnx_musco.graph.layer import Layer

# CP-4 is left out: a second depthwise stage costs more time than its few MACs save.
AUTO_METHODS = ("cp3", "tucker2", "spatial", "svd")
_MAX_RANKS_TRIED = {1: 256, 2: 48}


def method_for(layer: Layer, wanted: str) -> str:
    """The method that this layer takes in place of the one asked for."""
    if layer.choice:
        return layer.choice.method
    if layer.is_pointwise:
        return "svd"
    # An explicit output shape cannot be shared among stages that each take one axis.
    indivisible = len(layer.shape) == 3 or (layer.form.window and layer.form.window.output_shape)
    return {"cp4": "cp3", "spatial": "svd"}.get(wanted, wanted) if indivisible else wanted


def rank_limits(layer: Layer, method: str) -> Ranks:
    return layer.ranks or METHODS[method].max_ranks(layer.group_shape)


def choices_for(layers: Iterable[Layer], wanted: str, align: int) -> dict[Layer, list[Choice]]:
    """`wanted` is a method, or auto."""
    names = AUTO_METHODS if wanted == "auto" else (wanted,)
    return {
        layer: [
            choice
            for method in dict.fromkeys(method_for(layer, name) for name in names)
            for choice in candidates(layer, method, align)
        ]
        for layer in layers
    }


def candidates(layer: Layer, method: str, align: int) -> list[Choice]:
    """Aligned ranks, no higher than the present ones, that leave fewer parameters."""
    limits = rank_limits(layer, method)
    present = layer_parameters(layer, layer.choice)
    if len(limits) == 1:
        limits = (min(limits[0], present // layer_parameters(layer, Choice(method, (1,)))),)
    grids = []
    for limit in limits:
        step = align * max(math.ceil(limit / align / _MAX_RANKS_TRIED[len(limits)]), 1)
        grids.append(sorted({*range(step, limit + 1, step), *range(align, limit + 1, align)[:4]}))
    choices = (Choice(method, ranks) for ranks in itertools.product(*grids))
    return [choice for choice in choices if layer_parameters(layer, choice) < present]


def tied_layers(layers: Iterable[Layer]) -> list[list[Layer]]:
    """The layers, grouped by the weight that they share."""
    groups: dict[object, list[Layer]] = {}
    for layer in layers:
        groups.setdefault(layer.tie, []).append(layer)
    return list(groups.values())
