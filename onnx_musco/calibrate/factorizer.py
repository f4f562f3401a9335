"""Carry out a plan: fit each layer's chain, and write the chains into the network."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from onnx_musco.algebra.chain import Chain, Choice
from onnx_musco.algebra.fit import Fit, Request, fit_outputs, fit_weight
from onnx_musco.algebra.methods import DENSE
from onnx_musco.algebra.whitening import Whitening
from onnx_musco.calibrate.gatherer import Kept
from onnx_musco.calibrate.sequential import Calibration
from onnx_musco.calibrate.stats import CalibrationStats, LayerStats
from onnx_musco.checkpoint import Checkpoint, Saved
from onnx_musco.events import advance
from onnx_musco.graph.costs import layer_parameters
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.graph.rewrite import with_chains
from onnx_musco.inputs.reference import Reference

# About what 8 bits add to a channel whose peaks are ten times its deviation.
_INT8_NOISE = 5e-4


@dataclass
class Factorizer:
    """Unless it `fits_data`, it fits weights alone. `layers` are those that may change.

    `stats_checkpoint` keeps the calibration statistics for later runs. `effort` is the share of
    the usual samples that a fit takes. If the run `quantizes`, chains are made to bear rounding.
    """

    reference: Reference
    layers: Sequence[Layer]
    fits_data: bool
    scratch: Path
    stats_checkpoint: Checkpoint
    quantizes: bool
    effort: float = 1.0

    @cached_property
    def stats(self) -> CalibrationStats | None:
        if not self.fits_data:
            return None
        return CalibrationStats(self.reference, self.layers, self.scratch, self.stats_checkpoint)

    def stats_of(self, layer: Layer) -> LayerStats | None:
        return self.stats.layers[layer.name] if self.stats else None

    @property
    def refits(self) -> bool:
        return self.fits_data and self.reference.sample_kind == "real"

    def apply(
        self, network: Network, plan: Mapping[str, Choice], checkpoint: Checkpoint, kept: Kept
    ) -> tuple[Network, dict[str, float]]:
        """The new network, and the relative error of each layer's fit."""
        everything = find_layers(network)
        layers = [layer for layer in everything if layer.name in plan]
        uses = Counter(layer.tie for layer in layers)
        chains: dict[Layer, Chain] = {}
        errors: dict[str, float] = {}
        shared: dict[object, tuple[Chain, float]] = {}
        with ExitStack() as stack:
            calibration = None
            if self.stats:
                calibration = Calibration(
                    self.reference, network, everything, self.stats, kept, self.scratch, self.effort
                )
                stack.callback(calibration.close)
            sizes = np.array([layer_parameters(layer, None) for layer in layers])
            work = dict(zip(layers, (sizes + sizes.mean() / 2).tolist()))
            done, total = 0.0, sum(work.values())
            for layer in calibration.in_order(layers) if calibration else layers:
                advance("Fitting layers", done, total)
                choice = plan[layer.name]
                if (layer.tie, choice) not in shared:
                    own = calibration if uses[layer.tie] == 1 else None
                    shared[layer.tie, choice] = self._recalled(layer, choice, own, checkpoint, kept)
                chain, errors[layer.name] = shared[layer.tie, choice]
                chains[layer] = chain if chain.bias is not None else replace(chain, bias=layer.bias)
                if calibration:
                    calibration.accept(layer, chains[layer])
                done += work[layer]
        advance("Fitting layers", total, total)
        return with_chains(network, chains), errors

    def _recalled(
        self,
        layer: Layer,
        choice: Choice,
        calibration: Calibration | None,
        checkpoint: Checkpoint,
        kept: Kept,
    ) -> tuple[Chain, float]:
        piece = checkpoint.load(f"fit/{layer.name}")
        if piece is None:
            piece = self._fit(layer, choice, calibration, kept)
            checkpoint.save(f"fit/{layer.name}", piece)
        elif calibration:
            calibration.skip(layer)
        stages = tuple(array for name, array in piece.arrays.items() if name != "bias")
        chain = Chain(choice, stages, piece.arrays.get("bias"), layer.form.groups)
        return chain, piece.facts["error"]

    def _fit(
        self, layer: Layer, choice: Choice, calibration: Calibration | None, kept: Kept
    ) -> Saved:
        outputs = kept[layer.result][1] if layer.result in kept else None
        is_whole = outputs is None and layer.source not in kept
        moments = calibration.moments(layer) if calibration else None
        chain = layer.chain if layer.chain and layer.chain.choice.method == choice.method else None
        stats, fits = self.stats_of(layer), list[Fit]()
        noise = _INT8_NOISE if self.quantizes else 0.0
        for group, weight in enumerate(np.split(layer.weight(), layer.form.groups)):
            request = Request(
                weight, choice, chain.group(group) if chain else None, self.reference.seed, noise
            )
            if stats and moments and moments[group].count:
                sensitivity = None if choice == DENSE else stats.sensitivity(group, outputs)
                fits.append(
                    fit_outputs(request, moments[group], sensitivity, stats.unseen_variance)
                )
            else:
                whitening = stats.metric(group).whitening if stats and is_whole else Whitening([])
                fits.append(fit_weight(request, whitening))
        stages = zip(*(fit.stages for fit in fits))
        arrays = {
            f"stage{i}": np.concatenate(parts, dtype=np.float32) for i, parts in enumerate(stages)
        }
        biases = [fit.bias for fit in fits if fit.bias is not None]
        if biases and layer.takes_bias:
            arrays["bias"] = np.concatenate(biases, dtype=np.float32)
        return Saved({"error": float(np.sqrt(np.mean([fit.error**2 for fit in fits])))}, arrays)
