"""Structured pruning as a technique: each width is a site, and its choices are sizes."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from onnx_musco.algebra.chain import Chain
from onnx_musco.algebra.elimination import made_up_for
from onnx_musco.algebra.methods import DENSE
from onnx_musco.arrays import Array
from onnx_musco.checkpoint import Checkpoint
from onnx_musco.costs.counted import Costs
from onnx_musco.costs.sites import Site, WidthSite, total_saving
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.graph.records import (
    with_narrowed_layers,
)
from onnx_musco.graph.rewrite import with_chains
from onnx_musco.runtime.workers import workers
from onnx_musco.techniques.entry import Entry, whole_number
from onnx_musco.techniques.prune.damage import elimination
from onnx_musco.techniques.prune.find import Width
from onnx_musco.techniques.prune.rewrite import kept_indices, narrowed
from onnx_musco.techniques.technique import Context, Draft, FittedTechnique, Step

# At equal predicted damage, three detectors lost far more by a channel than by a rank.
CHANNEL_PENALTY = 4.0
_MAX_SIZES_TRIED = 96


@dataclass(frozen=True)
class Prune(Step):
    """How many neurons, heads or channels each width keeps, by name. The samples decide which."""

    name = "prune"
    sizes: tuple[tuple[str, int], ...]

    @classmethod
    def of(cls, sizes: Mapping[str, int]) -> "Prune":
        return cls(tuple(sorted(sizes.items())))

    @classmethod
    def read(cls, entry: Entry, given: Network) -> "Prune | None":
        sizes = {}
        for name, each in entry.by_name("widths", "width", '{"name": "fc1", "keep": 512}').items():
            if keep := whole_number(each.values.get("keep")):
                sizes[name] = keep
            elif each.values.get("keep", 0) is not None:
                raise each.wrong("keep", "a whole number from 1, or null to leave it as it is")
        return cls.of(sizes) if sizes else None

    def fields(self) -> dict[str, Any]:
        return {"widths": [{"name": name, "keep": keep} for name, keep in self.sizes]}


class Pruning(FittedTechnique[Prune]):
    step, reduce = Prune, "widths"

    def __init__(self, context: Context, planned: Sequence[Prune]) -> None:
        super().__init__(context, planned)
        self._widths = {width.name: width for width in context.scope.widths}
        self._layers = {layer.name: layer for layer in context.scope.selection.layers}
        self._eliminated: dict[str, tuple[Array, Array]] = {}
        counts = {name: width.count for name, width in self._widths.items()}
        smaller = ({n: k for n, k in step.sizes if k < counts.get(n, 0)} for step in planned)
        self.planned = [Prune.of(sizes) for sizes in smaller if sizes]

    def sites(self, costs: Costs) -> Sequence[Site]:
        return width_sites(self.context.scope.widths, costs, self.context.options.align)

    def damages(self, sites: Sequence[Site]) -> Iterator[Array]:
        for site, (_, damages) in zip(sites, self._eliminations([site.name for site in sites])):
            width = self._widths[site.name]
            penalty = CHANNEL_PENALTY if width.kind == "channels" else 1
            yield penalty * damages[[width.count - size for size in site.choices]]

    def step_for(self, choices: Mapping[Site, int]) -> Prune:
        return Prune.of({site.name: size for site, size in choices.items()})

    def stand_in(self, step: Prune, draft: Draft) -> Draft:
        widths = self.context.scope.widths
        return replace(draft, network=with_first_units(draft.network, widths, dict(step.sizes)))

    def apply(self, step: Prune, draft: Draft, checkpoint: Checkpoint) -> Draft:
        sizes = dict(step.sizes)
        units = {
            self._widths[name]: np.sort(order[-sizes[name] :])
            for name, (order, _) in zip(sizes, self._eliminations(list(sizes)))
        }
        kept = kept_indices(units, next(iter(units)).shapes)
        readers = {name for width in units for name in width.readers}
        starts = {
            layer: self._without_inputs(layer, kept[layer.source][1])
            for layer in find_layers(draft.network)
            if layer.name in readers and not layer.chain
        }
        network = narrowed(with_chains(draft.network, starts), units)
        network = with_narrowed_layers(network, readers.union(*(width.writers for width in units)))
        return replace(draft, network=network, kept=kept, stale=draft.stale | readers)

    def _eliminations(self, names: Sequence[str]) -> Iterator[tuple[Array, Array]]:
        def problem(name: str) -> Callable[[], tuple[Array, Array]]:
            width = self._widths[name]
            readers = {self._layers[reader]: owned for reader, owned in width.readers.items()}
            stats = list(map(self.context.factorizer.stats_of, readers))
            return partial(elimination, readers, stats, width.count)

        solved = workers().solve([problem(name) for name in names if name not in self._eliminated])
        for name in names:
            if name not in self._eliminated:
                self._eliminated[name] = next(solved)
            yield self._eliminated[name]

    def _without_inputs(self, layer: Layer, kept: Array) -> Chain:
        """Where a reader's refit starts, and what it falls back on where its rows say little."""
        stats = self.context.factorizer.stats_of(layer)
        covariance = stats.input_covariance(0) if stats else None
        return Chain(DENSE, (made_up_for(layer.weight(), covariance, kept),), layer.bias)


def with_first_units(
    network: Network, widths: Sequence[Width], sizes: Mapping[str, int]
) -> Network:
    """A network that takes as long as the pruned one will."""
    return narrowed(network, {w: np.arange(sizes[w.name]) for w in widths if w.name in sizes})


def width_sizes(width: Width, align: int) -> list[int]:
    """Numbers of units that leave an aligned number of channels. Any number of heads will do."""
    owned = min(indices.shape[1] for indices in width.writers.values())
    unit = 1 if width.kind == "heads" else align // math.gcd(align, owned)
    step = unit * max(math.ceil(width.count / unit / _MAX_SIZES_TRIED), 1)
    return sorted({*range(step, width.count, step), *range(unit, width.count, unit)[:4]})


def width_sites(widths: Sequence[Width], costs: Costs, align: int) -> list[WidthSite]:
    sites = []
    for width in widths:
        owned = {
            name: (
                np.size(width.readers.get(name, ())) / costs.layers[name].shape[1],
                np.size(width.writers.get(name, ())) / costs.layers[name].shape[0],
            )
            for name in (*width.writers, *width.readers)
        }
        sizes, readers = width_sizes(width, align), list(width.readers)
        removed, zeros = 1 - np.array(sizes) / width.count, np.zeros(len(sizes))
        outside = np.array([costs.pruning_saving(width.products, readers, r) for r in removed])
        site = WidthSite(Prune.name, width.name, sizes, zeros, zeros, owned, removed, outside)
        savings = np.array([total_saving(costs, {site: pick}) for pick in range(len(sizes))])
        if (savings > 0).any():
            sites.append(replace(site, savings=savings))
    return sites
