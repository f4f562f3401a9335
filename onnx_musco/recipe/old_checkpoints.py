"""Checkpoints of versions 1 and 2, which named their pieces by trial and round, not by recipe.

Each piece that is still of use is stored again under today's name. The old files stay as they are.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from onnx_musco.algebra.chain import Choice
from onnx_musco.algebra.methods import DECOMPOSITIONS, METHODS
from onnx_musco.checkpoint import FORMAT_VERSION, Checkpoint, Saved, stored_version
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.inputs.options import Options, TrainingOptions
from onnx_musco.recipe.recipe import Recipe
from onnx_musco.techniques.factorize.step import Factorize
from onnx_musco.techniques.finetune import FineTune
from onnx_musco.techniques.prune.technique import Prune

_WIDTH = "width of "
# These versions kept no digest of boxes, masks, targets and scores, which may have changed since.
_BY_UNRECORDED_LABELS = ("map", "miou", "f1", "psnr", "spearman")
_PASS = re.compile(r"(trial\d+/)?(\d+)\.(\d+)/")


def resumed_version(options: TrainingOptions) -> int | None:
    """Earlier versions read less of what a model states, and must go on with the same samples."""
    return None if options.workdir is None else stored_version(Path(options.workdir))


def options_as_meant(options: Options, checkpoint: Checkpoint) -> Options:
    """Version 1 knew only ranks, and both judged `--max-drop` by the estimate."""
    if checkpoint.version < FORMAT_VERSION and options.max_drop is not None:
        options = replace(options, confidence=options.confidence or 0.5)
    knew_only_ranks = checkpoint.version == 1 and not (options.plan or options.reduce)
    return replace(options, reduce="ranks") if knew_only_ranks else options


def convert(checkpoint: Checkpoint, network: Network, options: Options) -> None:
    if checkpoint.lasting.version < FORMAT_VERSION:
        for name in checkpoint.lasting.names():
            if name.startswith("damage/"):
                key = _site_key(name.removeprefix("damage/"))
                _copy(checkpoint.lasting, name, checkpoint.lasting, f"damages/{key}")
    if checkpoint.version < FORMAT_VERSION:
        _Converter(checkpoint, network, options).run()


class _Converter:
    def __init__(self, checkpoint: Checkpoint, network: Network, options: Options) -> None:
        self._old, self._names, self._options = checkpoint, checkpoint.names(), options
        self._layers = {layer.name: layer for layer in find_layers(network)}
        # Their measurements did not say how a model was quantized or merged.
        merged = any(name.startswith("tokens/") for name in self._names)
        self._keeps_measurements = not (options.quantize or options.plan or merged)

    def run(self) -> None:
        trials: dict[str, set[tuple[int, int]]] = {}
        for each in filter(None, map(_PASS.match, self._names)):
            trials.setdefault(each[1] or "", set()).add((int(each[2]), int(each[3])))
        plans = {}
        for name in self._names:
            if found := re.fullmatch(r"(trial(\d+)/)plan", name):
                plans[found[1]] = plan = self._load(name).facts
                labels = {
                    _site_key(site): json.dumps(c["ranks"][0] if site.startswith(_WIDTH) else c)
                    for site, c in plan.items()
                }
                self._old.fact(f"rung/{found[2]}", labels.copy)
        recipes = [self._trial(n, sorted(passes), plans.get(n, {})) for n, passes in trials.items()]
        if "leftover/training" in self._names:
            # It went on training the winner, which is the trial whose weights have its shapes.
            shapes = _shapes(self._load("leftover/training"))
            alike = [r for r in recipes if _shapes(r.place(self._old).load("training")) == shapes]
            if len(set(alike)) == 1:
                place = alike[0].then(FineTune()).place(self._old)
                _copy(self._old, "leftover/training", place, "training")

    def _trial(self, trial: str, passes: list[tuple[int, int]], plan: Mapping[str, dict]) -> Recipe:
        widths = {
            n.removeprefix(_WIDTH): c["ranks"][0] for n, c in plan.items() if n.startswith(_WIDTH)
        }
        recipe = Recipe((Prune.of(widths),) if widths else ())
        present = {name: layer.choice for name, layer in self._layers.items()}
        for number, group in passes:
            prefix = f"{trial}{number}.{group}/"
            fits = [n.removeprefix(prefix) for n in self._names if n.startswith(f"{prefix}fit/")]
            if (
                plan
                and self._options.layer_groups == 1
                and number + 1 == (self._options.steps or 1)
            ):
                # The plan also has the layers that an unfinished pass has not come to.
                chains = {n: Choice(c["method"], tuple(c["ranks"])) for n, c in plan.items()}
            else:
                layers = (self._layers[name.removeprefix("fit/")] for name in fits)
                found = {e.name: _choice_of(e, self._load(f"{prefix}fit/{e.name}")) for e in layers}
                chains = {name: choice for name, choice in found.items() if choice}
            chains = {name: c for name, c in chains.items() if present.get(name, c) != c}
            present |= chains
            recipe = recipe.then(Factorize.of(chains))
            for name in fits:
                _copy(self._old, prefix + name, recipe.place(self._old), name)
            for name in ("training", "own"):
                if prefix + name in self._names:
                    recipe = recipe.then(FineTune())
                    _copy(self._old, prefix + name, recipe.place(self._old), name)
            measured = f"{trial}{number}/measured"
            is_whole_round = (number, group + 1) not in passes
            if self._keeps_measurements and is_whole_round and measured in self._names:
                self._measurement(self._load(measured).facts, recipe)
        return recipe

    def _measurement(self, facts: Mapping[str, dict], recipe: Recipe) -> None:
        gain = {key: facts[key] for key in ("macs_cut", "params_cut", "speedup")}
        recipe.untrained().place(self._old).fact("gain", lambda: gain)
        # Version 1 knew no tasks.
        is_whole = facts["score"].get("drop_without_labels") is not None
        if is_whole and facts["score"]["metric"] not in _BY_UNRECORDED_LABELS:
            recipe.place(self._old).fact("score", lambda: facts["score"])

    def _load(self, name: str) -> Saved:
        return self._old.load(name) or Saved()


def _copy(source: Checkpoint, old_name: str, target: Checkpoint, new_name: str) -> None:
    target.recall(new_name, lambda: source.load(old_name) or Saved())


def _site_key(name: str) -> str:
    technique = Prune.name if name.startswith(_WIDTH) else Factorize.name
    return f"{technique}/{name.removeprefix(_WIDTH)}"


def _shapes(piece: Saved | None) -> dict[str, tuple[int, ...]]:
    arrays = piece.arrays if piece else {}
    return {name: array.shape for name, array in arrays.items() if name.startswith("best/")}


def _choice_of(layer: Layer, fit: Saved) -> Choice | None:
    """The method and ranks that a fit's stages have, or None if it is dense."""
    stages = [np.split(a, layer.form.groups)[0].shape for n, a in fit.arrays.items() if n != "bias"]
    shape = (stages[-1][0], stages[0][1], *layer.shape[2:])
    for name in DECOMPOSITIONS:
        count = len(METHODS[name].max_ranks(shape))
        ranks = tuple(stage[0] for stage in stages[:count])
        if len(stages) > count and [s.shape for s in METHODS[name].layout(shape, ranks)] == stages:
            return Choice(name, ranks)
    return None
