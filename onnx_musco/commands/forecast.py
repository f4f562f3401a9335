"""Speed against loss at several cuts, from the survey alone."""

import math
from pathlib import Path
from typing import Any

from onnx_musco.checkpoint import Checkpoint
from onnx_musco.commands.planner import costs_for, reduction_for
from onnx_musco.commands.scope import find_scope
from onnx_musco.commands.setup import Setup
from onnx_musco.errors import InputError
from onnx_musco.events import track
from onnx_musco.inputs.options import Options
from onnx_musco.loop.finish import Finish
from onnx_musco.planning.budget import Budget
from onnx_musco.planning.narrowing import leanest_plan
from onnx_musco.planning.requests import LayerRequest
from onnx_musco.planning.timings import with_stand_ins
from onnx_musco.runtime.timing import speedup
from onnx_musco.techniques.quantize.int8 import for_timing, require_quantizable
from onnx_musco.techniques.quantize.scheme import Scheme

_CUTS = (1.25, 1.5, 2, 3, 4, 6)
_TIMING_SECONDS = 1.0


def forecast(setup: Setup, options: Options, scratch: Path) -> list[dict[str, Any]]:
    reference, network = setup.reference, setup.reference.network
    scope = find_scope(reference, LayerRequest.of(options, network), options)
    costs = costs_for("macs", setup, scope, Finish(reference))
    reduction = reduction_for(reference, scope, costs, options, scratch, Checkpoint())
    reachable = costs.cut(leanest_plan(costs, reduction.sites()))
    if not (cuts := [cut for cut in _CUTS if cut <= reachable]):
        return []
    try:
        require_quantizable(network)
        schemes = [Scheme.of(options.device())]
    except InputError:
        schemes = []
    budget, typical, rows = Budget(costs, reduction, Checkpoint()), reference.task.typical, []
    for cut in track(cuts, "Forecasting"):
        planned = with_stand_ins(network, costs.widths, budget.plan(cut))
        models = [planned, *(for_timing(planned, scheme) for scheme in schemes)]
        given, *times = setup.deployment.times(*models, seconds=_TIMING_SECONDS)
        in_float, *in_int8 = (speedup(given, each).value for each in times)
        moved = min(typical.drop_without_labels(math.sqrt(budget.damage(cut))), 100)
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
