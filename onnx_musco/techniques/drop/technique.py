"""Depth pruning as a technique: each residual block is a site, whose one choice is to go."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.checkpoint import Checkpoint
from onnx_musco.costs.counted import Costs
from onnx_musco.costs.sites import BlockSite, Site
from onnx_musco.graph.network import Network
from onnx_musco.graph.records import with_narrowed_layers
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.session import Session
from onnx_musco.runtime.workers import workers
from onnx_musco.techniques.drop.blocks import Block, find_blocks, without_blocks
from onnx_musco.techniques.entry import Entry
from onnx_musco.techniques.factorize.damage import damage_of_removal
from onnx_musco.techniques.factorize.technique import refittable
from onnx_musco.techniques.prune.technique import CHANNEL_PENALTY
from onnx_musco.techniques.technique import Context, Draft, FittedTechnique, Step

_SAMPLES = 128


@dataclass(frozen=True)
class Drop(Step):
    """The residual blocks that go, each named by its last layer."""

    name = "drop"
    blocks: tuple[str, ...]

    @classmethod
    def read(cls, entry: Entry, given: Network) -> "Drop | None":
        names = entry.names("blocks", 'a list with the last layer of each block, like ["fc2"]')
        return cls(tuple(sorted(set(names)))) if names else None


class Dropping(FittedTechnique[Drop]):
    step, reduce = Drop, "blocks"

    def __init__(self, context: Context, planned: Sequence[Drop]) -> None:
        super().__init__(context, planned)
        self._blocks = {block.name: block for block in context.scope.blocks}
        self._tensors = context.reference.tensors
        # As with widths, --exclude overrules a plan.
        allowed = (tuple(n for n in step.blocks if n in self._blocks) for step in planned)
        self.planned = [Drop(names) for names in allowed if names]

    def sites(self, costs: Costs) -> Sequence[Site]:
        if not self._blocks:
            return []
        # Merging tokens reads an attention's keys, so in such a model that is no block any more.
        sample = self.context.reference.data.sample(0)
        offered = find_blocks(costs.network, probe(costs.network, sample))
        blocks = [block for block in offered if block.name in self._blocks]
        if costs.exact:
            savings = costs.savings_of(self._without(costs.network, [block]) for block in blocks)
        else:
            # The search corrects these by timing whole models.
            savings = [sum(map(costs.present, block.layers)) for block in blocks]
        names = [{layer.name for layer in block.layers} for block in blocks]
        return [
            BlockSite(Drop.name, block.name, [True], np.array([saving]), np.zeros(1), layers)
            for block, saving, layers in zip(blocks, savings, names)
        ]

    def damages(self, sites: Sequence[Site]) -> Iterator[Array]:
        stats_of = self.context.factorizer.stats_of
        blocks = [self._blocks[site.name] for site in sites]
        layers = (layer for block in blocks for layer in block.ends)
        solved = workers().solve(partial(damage_of_removal, e, stats_of(e)) for e in layers)
        for ends in (block.ends for block in blocks):
            damage = sum(next(solved) for _ in ends)
            # To drop convolutions is to prune all their channels, and must not look any safer.
            yield np.array([damage * (CHANNEL_PENALTY if ends[-1].form.window else 1)])

    def step_for(self, choices: Mapping[Site, bool]) -> Drop:
        return Drop(tuple(sorted(site.name for site in choices)))

    def stand_in(self, step: Drop, draft: Draft) -> Draft:
        blocks = [self._blocks[name] for name in step.blocks]
        return replace(draft, network=self._without(draft.network, blocks))

    def apply(self, step: Drop, draft: Draft, checkpoint: Checkpoint) -> Draft:
        blocks = [self._blocks[name] for name in step.blocks]
        means = self._means([block for block in blocks if self._takes_bias(block)])
        network = without_blocks(draft.network, {block: means.get(block) for block in blocks})
        stale = refittable(self.context, network, [block.result for block in blocks])
        # Fine-tuning trains the recorded layers. Where none follows, the earlier ones must make up.
        left = {e.name for e in self.context.scope.chains if e.result in network.producers}
        network = with_narrowed_layers(network, stale or left)
        return replace(draft, network=network, stale=draft.stale | stale)

    def _without(self, network: Network, blocks: Sequence[Block]) -> Network:
        """With biases that take as long as the means will."""
        biased = filter(self._takes_bias, blocks)
        biases = {b: self._as_bias(b, np.full(b.ends[0].shape[0], 0.01)) for b in biased}
        return without_blocks(network, {block: biases.get(block) for block in blocks})

    def _takes_bias(self, block: Block) -> bool:
        """Between convolutions, adding a constant would break the run of 8-bit nodes."""
        last = block.layers[-1]
        return not last.form.window and self._tensors[block.branch].shape[-1:] == last.shape[:1]

    def _as_bias(self, block: Block, values: Array) -> Array:
        branch = self._tensors[block.branch]
        return values.reshape(*[1] * (len(branch.shape) - 1), -1).astype(branch.dtype)

    def _means(self, blocks: Sequence[Block]) -> dict[Block, Array]:
        """Each branch's mean by channel, with its rows weighted as in a fit."""
        if not blocks:
            return {}
        reference, stats = self.context.reference, self.context.factorizer.stats
        session = Session(reference.network.computing(b.branch for b in blocks), reference.device)
        sums, masses = dict.fromkeys(blocks, np.zeros(1)), dict.fromkeys(blocks, 0.0)
        groups = reference.data[:_SAMPLES].groups(reference.batch_size())
        if known := stats and stats.row_weights:
            known.measure(reference.data, groups)
        for batch in reference.data.read(groups):
            values = session.run(batch.feed)
            for block in blocks:
                last = block.layers[-1]
                rows = values[block.branch].reshape(-1, last.shape[0]).astype(float)
                weights = known.of(last, batch.members) if known else None
                if weights is None or len(weights) != len(rows):
                    weights = np.ones(len(rows))
                sums[block] = sums[block] + weights @ rows
                masses[block] += weights.sum(dtype=float)
        return {block: self._as_bias(block, sums[block] / masses[block]) for block in blocks}
