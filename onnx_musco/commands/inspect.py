"""`inspect`."""

from dataclasses import asdict
from typing import Any

import numpy as np

from onnx_musco.algebra.rank_rules import extreme_ranks
from onnx_musco.arrays import shapes_of
from onnx_musco.commands.forecast import forecast
from onnx_musco.commands.invocation import Arguments
from onnx_musco.commands.setup import set_up
from onnx_musco.commands.shared import running
from onnx_musco.costs.candidates import method_for
from onnx_musco.costs.counted import MacCosts
from onnx_musco.costs.sites import choices_in, total_saving
from onnx_musco.data.sources import DataLike
from onnx_musco.errors import MuscoError
from onnx_musco.events import Progress, track, warn
from onnx_musco.graph.costs import Tensors, count_parameters, layer_macs, node_macs
from onnx_musco.graph.find import Unusable
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.load import ModelLike
from onnx_musco.graph.network import Network
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import InputOptions, Options
from onnx_musco.inputs.samples import deployment_feed, open_samples
from onnx_musco.report.model import TaskReport, WidthReport
from onnx_musco.runtime.deployment import Deployment
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.profile import profile
from onnx_musco.runtime.timing import speedup
from onnx_musco.search.pricing import leanest_plan
from onnx_musco.techniques.factorize.step import Factorize
from onnx_musco.techniques.factorize.technique import chain_sites, chain_step, with_stand_in_chains
from onnx_musco.techniques.prune.technique import Prune, width_sites, with_first_units
from onnx_musco.techniques.scope import Request, find_scope

_TIMING_SECONDS = 1.5


def inspect(
    model: ModelLike,
    data: DataLike = None,
    *,
    quick: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Where a model's MACs and time are, and the most that could be gained.

    Returns what `inspect --json` prints. With `data`, and unless it is to be `quick`, that has a
    forecast of speed and loss.
    """
    settings = InputOptions.of(options)
    with running(progress, settings.cores) as (scratch, warnings):
        loaded, device = LoadedModel.open(model, settings), settings.device()
        samples = open_samples(loaded, data, settings, scratch)
        network = loaded.simplified(samples)
        feed = deployment_feed(loaded, samples, settings.batch)
        deployment = Deployment(loaded.as_given, device, feed)
        tensors = probe(network, samples.sample(0))
        scope = find_scope(network, tensors, Request(), Options(), real_samples=True)
        costs = MacCosts(network, tensors)
        sites = chain_sites(scope.chains, costs)
        plan = leanest_plan(costs, [*width_sites(scope.widths, costs, Options.align), *sites])
        sizes = {site.name: size for site, size in choices_in(plan, Prune.name).items()}
        leanest = with_first_units(network, scope.widths, sizes)
        leanest = with_stand_in_chains(leanest, chain_step(choices_in(plan, Factorize.name)))
        times = deployment.times(leanest, seconds=_TIMING_SECONDS)
        shrinking = {layer.name for site in sites for layer in site.layers}
        spent = profile(network, list(costs.layers.values()), device, feed)
        reasons = dict.fromkeys(costs.layers.keys() - shrinking, "too small for a cheaper chain")
        reasons |= scope.selection.reasons
        layers = []
        for each in track(scope.selection.found, "Estimating ranks"):
            facts = _facts(each, network, tensors, estimate=each in scope.chains)
            seconds = spent.layers.get(each.name)
            facts["macs_share"] = facts["macs"] / (costs.total or 1)
            facts["macs"] //= samples.rows_a_sample
            facts["time_share"] = seconds and seconds / (spent.total or 1)
            layers.append(facts | {"reason": reasons.get(each.name)})
        task, rows = None, []
        if data is not None and not quick:
            full = Options.of(options)
            try:
                setup = set_up(loaded, Arguments(model, data), full, scratch, opened=samples)
                task = asdict(TaskReport.of(setup.reference.task))
                rows = forecast(setup, full, scratch)
            except MuscoError as error:
                warn(f"there is no forecast: {error}")
    return {
        "model": loaded.label,
        "inputs": shapes_of(feed),
        "parameters": count_parameters(network),
        "macs": costs.total // samples.rows_a_sample,
        "latency_ms": 1e3 * float(np.median(times[0])),
        "node_share": deployment.node_share,
        "best_macs_cut": costs.cut_for(total_saving(costs, plan)) if plan else 1.0,
        "best_speedup": max(speedup(*times).value, 1.0) if plan else 1.0,
        "other_time_shares": {
            op: seconds / (spent.total or 1) for op, seconds in spent.operators.items()
        },
        "layers": layers,
        "widths": [
            *(asdict(WidthReport(width.name, width.kind, width.count)) for width in scope.widths),
            *(asdict(WidthReport(name, reason=reason)) for name, reason in scope.fixed.items()),
        ],
        "task": task,
        "forecast": rows,
        "warnings": warnings,
    }


def _facts(
    layer: Layer | Unusable, network: Network, tensors: Tensors, estimate: bool
) -> dict[str, Any]:
    facts: dict[str, Any] = {"name": layer.name}
    facts |= dict.fromkeys(("op_type", "shape", "method", "ranks", "evbmf_ranks"))
    if isinstance(layer, Unusable):
        macs = node_macs(network.nodes[layer.node], tensors)
        return facts | {"op_type": layer.op_type, "macs": macs}
    facts |= {"op_type": layer.form.op_type, "shape": list(layer.shape)}
    if layer.choice:
        facts |= {"method": layer.choice.method, "ranks": list(layer.choice.ranks)}
    if estimate:
        method, weights = method_for(layer, "tucker2"), np.split(layer.weight(), layer.form.groups)
        by_group = [extreme_ranks(weight, method, layer.ranks) for weight in weights]
        facts["evbmf_ranks"] = list(map(max, zip(*by_group)))
    return facts | {"macs": layer_macs(layer, layer.choice, tensors)}
