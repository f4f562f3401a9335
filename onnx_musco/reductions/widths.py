"""Widths: neurons, heads and channels are removed, and the layers that read them refitted."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from onnx_musco.algebra.chain import Chain, Choice, Plan
from onnx_musco.algebra.elimination import Reader, eliminate, made_up_for
from onnx_musco.algebra.linalg import TINY, unfold
from onnx_musco.algebra.methods import DENSE, METHODS
from onnx_musco.algebra.whitening import Root, Whitening, second_moment
from onnx_musco.arrays import Array
from onnx_musco.calibrate.factorizer import Factorizer
from onnx_musco.calibrate.stats import DamageMetric, LayerStats
from onnx_musco.checkpoint import Checkpoint
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.graph.records import narrowed_layers, read_records, with_records
from onnx_musco.graph.rewrite import with_chains
from onnx_musco.planning.costs import Costs, width_sites
from onnx_musco.planning.reduction import Site
from onnx_musco.reductions.ranks import Ranks
from onnx_musco.runtime.workers import workers
from onnx_musco.techniques.prune.rewrite import kept_indices, narrowed
from onnx_musco.techniques.prune.site import Width

# At equal predicted damage, three detectors lost far more by a channel than by a rank.
_CHANNEL_CAUTION = 4.0


class Widths:
    """`ranks` then apply to what is left, and refit the readers in the same pass."""

    def __init__(self, align: int, costs: Costs, factorizer: Factorizer, ranks: Ranks) -> None:
        self._align, self._costs, self._factorizer, self._ranks = align, costs, factorizer, ranks
        self._eliminated: dict[Width, tuple[Array, Array]] = {}

    def sites(self) -> Sequence[Site]:
        return [*width_sites(self._costs, self._align), *self._ranks.sites()]

    def damages(self, sites: Sequence[Site]) -> Iterator[Array]:
        widths = [self._costs.widths.get(site.members[0]) for site in sites]
        eliminated = self._eliminations([width for width in widths if width])
        of_ranks = self._ranks.damages([site for site, width in zip(sites, widths) if not width])
        for site, width in zip(sites, widths):
            if width:
                removed = [width.count - choice.ranks[0] for choice in site.choices]
                caution = _CHANNEL_CAUTION if width.kind == "channels" else 1
                yield caution * next(eliminated)[1][removed]
            else:
                yield next(of_ranks)

    def parts(self, network: Network, plan: Plan, count: int) -> list[Plan]:
        """Each part names all the widths, since each needs to know what is left of them."""
        widths = {key: choice for key, choice in plan.items() if key in self._costs.widths}
        pending = [] if self._is_narrowed(network, plan) else widths
        readers = {name for key in pending for name in self._costs.widths[key].readers}
        return [{**widths, **part} for part in self._ranks.parts(network, plan, count, readers)]

    def apply(
        self, network: Network, plan: Plan, checkpoint: Checkpoint
    ) -> tuple[Network, Mapping[str, float]]:
        counts = {w: plan[key].ranks[0] for key, w in self._costs.widths.items() if key in plan}
        units = {
            width: np.sort(order[-counts[width] :])
            for width, (order, _) in zip(counts, self._eliminations(list(counts)))
        }
        kept = kept_indices(units, next(iter(units)).shapes) if units else {}
        if not self._is_narrowed(network, plan):
            readers = {name for width in units for name in width.readers}
            starts = {
                layer: self._without_inputs(layer, kept[layer.source][1])
                for layer in find_layers(network)
                if layer.name in readers and not layer.chain
            }
            network = narrowed(with_chains(network, starts), units)
            changed = [*narrowed_layers(network), *self._costs.fractions(plan)]
            network = with_records(network, read_records(network), sorted(set(changed)))
        layers = (layer for layer in find_layers(network) if layer.name in plan)
        return self._ranks.apply(
            network,
            {each.name: _possible(each, plan[each.name]) for each in layers},
            checkpoint,
            kept,
        )

    def _is_narrowed(self, network: Network, plan: Plan) -> bool:
        touched = self._costs.fractions(plan)
        now = (layer for layer in find_layers(network) if layer.name in touched)
        return not touched or any(
            layer.shape != self._costs.layers[layer.name].shape for layer in now
        )

    def _eliminations(self, widths: Sequence[Width]) -> Iterator[tuple[Array, Array]]:
        def problem(width: Width) -> Callable[[], tuple[Array, Array]]:
            layers = [self._costs.layers[name] for name in width.readers]
            return partial(_eliminate, width, layers, list(map(self._factorizer.stats_of, layers)))

        solved = workers().solve([problem(w) for w in widths if w not in self._eliminated])
        for width in widths:
            if width not in self._eliminated:
                self._eliminated[width] = next(solved)
            yield self._eliminated[width]

    def _without_inputs(self, layer: Layer, kept: Array) -> Chain:
        """Where the fit starts, and what it falls back on where its rows say little."""
        stats = self._factorizer.stats_of(layer)
        covariance = stats.input_covariance(0) if stats else None
        return Chain(DENSE, (made_up_for(layer.weight(), covariance, kept),), layer.bias)


def _eliminate(
    width: Width, layers: Sequence[Layer], stats: Sequence[LayerStats | None]
) -> tuple[Array, Array]:
    return eliminate(list(map(_reader, layers, width.readers.values(), stats)), width.count)


def _reader(layer: Layer, owned: Array, stats: LayerStats | None) -> Reader:
    metric = stats.metric(0) if stats else DamageMetric(Whitening([]), None)
    outputs, inputs, *kernel = metric.whitening.roots or (None, None)
    ones = np.ones(layer.shape[1], np.float32)
    root = inputs or Root(ones, ones)
    weight = Whitening([outputs, None, *kernel]).apply(layer.weight())
    scale = metric.scale or 1 / (float(np.square(root.apply(weight, 1)).sum()) + TINY)
    inverse = second_moment(root.inverse) if root.inverse.ndim == 2 else np.diag(root.inverse**2)
    return Reader(np.ascontiguousarray(unfold(weight, 1) * math.sqrt(scale)), inverse, owned)


def _possible(layer: Layer, choice: Choice) -> Choice:
    """A chain that has become wider than its narrowed layer gives way to a dense one."""
    limits = METHODS[choice.method].max_ranks(layer.group_shape)
    return choice if all(rank <= limit for rank, limit in zip(choice.ranks, limits)) else DENSE
