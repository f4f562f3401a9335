"""`inspect`."""

from typing import Any

import numpy as np

from onnx_musco.commands.shared import running
from onnx_musco.data.sources import DataLike
from onnx_musco.events import Progress, track
from onnx_musco.graph.costs import count_parameters, layer_macs, node_macs
from onnx_musco.graph.find import Unusable
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.load import ModelLike
from onnx_musco.graph.rewrite import with_chains
from onnx_musco.options import InputOptions, Options
from onnx_musco.planning.budget import leanest_plan
from onnx_musco.planning.candidates import candidates, method_for, methods_for
from onnx_musco.planning.costs import MacCosts
from onnx_musco.planning.selection import select
from onnx_musco.planning.timings import stand_in
from onnx_musco.ranks.rules import extreme_ranks
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.profile import profile
from onnx_musco.runtime.timing import interleave, repeater, speedup
from onnx_musco.subject import Subject

_TIMING_SECONDS = 1.5


def inspect(
    model: ModelLike, data: DataLike = None, *, progress: Progress | None = None, **options: Any
) -> dict[str, Any]:
    """Where a model's MACs and time are, and the most that factorizing could gain.

    Returns what `inspect --json` prints. `data` is needed only to settle dynamic sizes.
    """
    settings = InputOptions.of(options)
    with running(progress) as (scratch, warnings):
        subject, device = Subject.open(model, settings), settings.device()
        samples = subject.dataset(data, scratch)
        network, feed = (
            subject.simplified(samples),
            subject.deployment_feed(samples, settings.batch),
        )
        given = repeater(subject.as_given, device, feed)
        selection, tensors = select(network), probe(network, samples.sample(0))
        costs = MacCosts(network, tensors)
        choices = {
            layer: [
                c
                for method in methods_for(layer, "auto")
                for c in candidates(layer, method, Options.align)
            ]
            for layer in selection.layers
        }
        plan = leanest_plan(costs, choices)
        chains = {
            layer: stand_in(layer, plan[layer.name]) for layer in choices if layer.name in plan
        }
        times = interleave(
            [given, repeater(with_chains(network, chains), device, feed)], _TIMING_SECONDS
        )
        spent = profile(network, list(costs.layers.values()), device, feed)
        layers = []
        for each in track(selection.found, "Estimating ranks"):
            if isinstance(each, Unusable):
                macs, facts = (
                    node_macs(network.nodes[each.node], tensors),
                    {"op_type": each.op_type},
                )
            else:
                macs, facts = layer_macs(each, each.choice, tensors), _facts(each, each in choices)
            fallback = None if each.name in plan else "too small for a cheaper chain"
            layers.append(
                {
                    "name": each.name,
                    **dict.fromkeys(("shape", "method", "ranks", "evbmf_ranks")),
                    **facts,
                }
                | {"macs": macs, "macs_share": macs / (costs.total or 1)}
                | {
                    "time_share": spent.layers[each.name] / (spent.total or 1)
                    if each.name in spent.layers
                    else None
                }
                | {"reason": selection.reasons.get(each.name, fallback)}
            )
    return {
        "model": subject.source.label,
        "inputs": {name: list(array.shape) for name, array in feed.items()},
        "parameters": count_parameters(network),
        "macs": costs.total,
        "latency_ms": 1e3 * float(np.median(times[0])),
        "best_macs_cut": costs.cut(plan) if plan else 1.0,
        "best_speedup": max(speedup(*times).value, 1.0) if plan else 1.0,
        "other_time_shares": {
            op: seconds / (spent.total or 1) for op, seconds in spent.operators.items()
        },
        "layers": layers,
        "warnings": warnings,
    }


def _facts(layer: Layer, estimate: bool) -> dict[str, Any]:
    facts: dict[str, Any] = {
        "op_type": layer.form.op_type,
        "shape": list(layer.shape),
    }
    if layer.choice:
        facts |= {"method": layer.choice.method, "ranks": list(layer.choice.ranks)}
    if estimate:
        method, present = method_for(layer, "tucker2"), layer.ranks
        by_group = [
            extreme_ranks(w, method, present) for w in np.split(layer.weight(), layer.form.groups)
        ]
        facts["evbmf_ranks"] = list(map(max, zip(*by_group)))
    return facts
