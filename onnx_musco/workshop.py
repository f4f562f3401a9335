"""The tools of one compression run, each made when it is first needed."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property

import numpy as np

from onnx_musco.calibrate.factorizer import Factorizer, Plan
from onnx_musco.calibrate.rounding import in_int8
from onnx_musco.calibrate.survey import Survey
from onnx_musco.checkpoint import Checkpoint, Piece
from onnx_musco.factorize.chain import Choice
from onnx_musco.factorize.methods import DENSE
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.job import Job
from onnx_musco.options import Options
from onnx_musco.planning.candidates import choices_for
from onnx_musco.planning.costs import Costs, MacCosts, ParameterCosts
from onnx_musco.planning.latency import LatencyCosts
from onnx_musco.planning.paper import rule_method
from onnx_musco.planning.plan_file import require_possible
from onnx_musco.planning.selection import select
from onnx_musco.planning.wishes import Wishes
from onnx_musco.report.model import Step
from onnx_musco.runtime.quantize import require_quantizable
from onnx_musco.train.tuner import FineTune, Training, Tuner


class Workshop:
    def __init__(
        self, job: Job[Options], wishes: Wishes, fine_tune: FineTune | None = None
    ) -> None:
        self.job, self.original, options = job, job.reference.network, job.options
        if options.quantize:
            require_quantizable(self.original)
        self.given_plan = wishes.plan
        self.selection = select(self.original, wishes.included, wishes.excluded)
        for layer in self.selection.layers if self.given_plan else ():
            require_possible(layer, self.given_plan[layer.name])
        self.tuner = Tuner(job.reference, options, fine_tune)
        self._fits_data = options.fit == "data" and job.reference.data.kind != "noise"
        self._quantized: dict[Network, Network] = {}

    @cached_property
    def survey(self) -> Survey | None:
        return Survey(self.job.reference, self.selection.layers) if self._fits_data else None

    @cached_property
    def factorizer(self) -> Factorizer:
        return Factorizer(self.job.reference, self.survey, self.job.scratch)

    @cached_property
    def choices(self) -> dict[Layer, list[Choice]]:
        options = self.job.options
        method = options.method if options.rank_rule() == "auto" else rule_method(options)
        return choices_for(self.selection.layers, method, options.align)

    @cached_property
    def costs(self) -> Costs:
        job, target = self.job, self.job.options.goal()
        if target is None or target.measure == "macs":
            return MacCosts(self.original, job.reference.tensors)
        if target.measure == "params":
            return ParameterCosts(self.original)
        return LatencyCosts(self.original, job.given, job.device, job.feed, self.choices)

    def parts(self, network: Network, plan: Plan) -> list[Plan]:
        """The plan in `--layer-groups` parts, with the layers that are refitted along the way."""
        layers = find_layers(network)
        changed = [
            layer.name
            for layer in layers
            if plan.get(layer.name, DENSE) not in (DENSE, layer.choice)
        ]
        if not changed:
            return []
        groups = np.array_split(
            np.arange(len(changed)), min(self.job.options.layer_groups, len(changed))
        )
        starts = {changed[group[0]] for group in groups}
        refitted = self._refitted(network, [layer for layer in layers if layer.name in changed])
        parts: list[dict[str, Choice]] = []
        for layer in layers:
            if layer.name in starts:
                parts.append({})
            if layer.name in changed:
                parts[-1][layer.name] = plan[layer.name]
            elif layer.name in refitted and parts:
                parts[-1][layer.name] = layer.choice or DENSE
        return list(parts)

    def shipped(self, network: Network) -> Network:
        """What would be written."""
        if not self.job.options.quantize:
            return network
        if network not in self._quantized:
            self._quantized = {network: in_int8(network, self.job.reference, self.job.device)}
        return self._quantized[network]

    def measure(self, network: Network, rounds: Sequence[Training], checkpoint: Checkpoint) -> Step:
        if piece := checkpoint.load("measured"):
            return Step.from_dict(piece.facts)
        step = self.job.measure(network, self.shipped(network), rounds)
        checkpoint.save("measured", Piece(asdict(step)))
        return step

    def _refitted(self, network: Network, changed: Sequence[Layer]) -> set[str]:
        """Layers after a changed one can undo part of its error, even if their own size stays."""
        if not self._fits_data or self.job.reference.data.kind != "real":
            return set()
        disturbed = network.downstream(layer.result for layer in changed)

        # A refit may add a bias, which a parameter budget has not allowed for.
        allowed = {
            layer.name
            for layer in self.selection.layers
            if not (isinstance(self.costs, ParameterCosts) and self.costs.new_bias(layer))
        }
        return {
            layer.name
            for layer in find_layers(network)
            if layer.name in allowed
            and not disturbed.isdisjoint([layer.source, *network.added_to(layer.result)])
            and all(len(network.readers[name]) == 1 for name in layer.tensors)
        }
