"""Speed against loss at several cuts, predicted without a fit."""

import math
from pathlib import Path
from typing import Any

from onnx_musco.checkpoint import Checkpoint
from onnx_musco.commands.parts import applier_for, context_for
from onnx_musco.commands.setup import Setup
from onnx_musco.costs.counted import MacCosts
from onnx_musco.errors import InputError
from onnx_musco.events import track
from onnx_musco.graph.costs import count_macs
from onnx_musco.inputs.options import Options
from onnx_musco.recipe.recipe import Recipe
from onnx_musco.runtime.timing import speedup
from onnx_musco.search.ladder import Ladder
from onnx_musco.techniques.quantize.int8 import for_timing, require_quantizable
from onnx_musco.techniques.quantize.scheme import Scheme
from onnx_musco.techniques.scope import Request
from onnx_musco.techniques.technique import Draft

_CUTS = (1.25, 1.5, 2, 3, 4, 6)
_TIMING_SECONDS = 1.0


def forecast(setup: Setup, options: Options, scratch: Path) -> list[dict[str, Any]]:
    reference, network = setup.reference, setup.reference.network
    context = context_for(setup, Recipe(), Request(), options, scratch, Checkpoint())
    applier = applier_for(context, Recipe(), Checkpoint())
    costs = MacCosts(
        network, reference.tensors, count_macs(reference.given, reference.given_tensors)
    )
    ladder = Ladder(costs, applier.techniques, Checkpoint())
    try:
        require_quantizable(network)
        schemes = [Scheme.of(options.device())]
    except InputError:
        schemes = []
    typical, rows = reference.task.typical, []
    cuts = [cut for cut in _CUTS if cut <= ladder.reachable]
    for number, cut in enumerate(track(cuts, "Forecasting")):
        planned = applier.stand_in(Draft(network), ladder.steps(ladder.rung(number, cut))).network
        models = [planned, *(for_timing(planned, scheme) for scheme in schemes)]
        given, *times = setup.deployment.times(*models, seconds=_TIMING_SECONDS)
        in_float, *in_int8 = (speedup(given, each).value for each in times)
        moved = min(typical.drop_without_labels(math.sqrt(ladder.damage(cut))), 100)
        by_labels = None if reference.task.name == "other" else typical.drop_with_labels(moved)
        rows.append(
            {
                "macs_cut": float(cut),
                "speedup": in_float,
                "int8_speedup": in_int8[0] if in_int8 else None,
                "drop": by_labels,
                "drop_without_labels": moved,
            }
        )
    return rows
