"""Put the techniques and the search together for one run."""

from pathlib import Path

from onnx_musco.calibrate.factorizer import Factorizer
from onnx_musco.checkpoint import Checkpoint
from onnx_musco.commands.setup import Setup
from onnx_musco.errors import InputError
from onnx_musco.graph.costs import count_macs
from onnx_musco.graph.network import Network
from onnx_musco.inputs.options import Options
from onnx_musco.inputs.reference import Reference
from onnx_musco.recipe.plan_file import read_plan
from onnx_musco.recipe.recipe import Applier, Recipe
from onnx_musco.techniques.drop.technique import Drop
from onnx_musco.techniques.factorize.step import Factorize
from onnx_musco.techniques.patterns import LayerPatterns
from onnx_musco.techniques.prune.technique import Prune
from onnx_musco.techniques.quantize.technique import Quantize
from onnx_musco.techniques.scope import Request, find_scope
from onnx_musco.techniques.table import TECHNIQUES
from onnx_musco.techniques.technique import Context
from onnx_musco.train.tuner import OwnTraining, Tuner

_QUICK_TO_TRAIN_MACS = 5e7
# Training won back under 1% of ResNet-18's error at a cut of 2, and a third of MiniLM's at 8.
_DEEP_CUT = 4


def require_known_reductions(options: Options) -> None:
    known = ["all", *(each.reduce for each in TECHNIQUES if each.reduce), "none"]
    if unknown := options.reductions().difference(known):
        raise InputError(f"unknown --reduce {min(unknown)!r}; choose from {', '.join(known)}")


def requested(options: Options, given: Network) -> tuple[Recipe, Request]:
    """The user's plan, which is empty if there is none, and all that the options name."""
    for technique in TECHNIQUES:
        technique.refuse_early(given, options)
    patterns = LayerPatterns(given)
    included = patterns.matching_any(options.include, "--include") or None
    plan = Recipe() if options.plan is None else read_plan(options.plan, given)
    planned = {name for step in plan.all(Factorize) for name in step.layer_names}
    # A plan that drops blocks and names no layer leaves open which ones make up for them.
    if options.plan is not None and (planned or not plan.all(Drop)):
        included = planned & (included or planned)
    sizes = dict(size for step in plan.all(Prune) for size in step.sizes)
    blocks = [name for step in plan.all(Drop) for name in step.blocks]
    excluded = patterns.matching_any(options.exclude, "--exclude")
    return plan, Request(included, excluded, sizes, blocks)


def context_for(
    setup: Setup,
    plan: Recipe,
    request: Request,
    options: Options,
    scratch: Path,
    checkpoint: Checkpoint,
    own: OwnTraining | None = None,
) -> Context:
    reference, kind = setup.reference, setup.reference.sample_kind
    scope = find_scope(reference.network, reference.tensors, request, options, kind == "real")
    fits_data, layers = options.fit == "data" and kind != "noise", scope.selection.layers
    quantizes = bool(options.quantize or plan.all(Quantize))
    factorizer = Factorizer(reference, layers, fits_data, scratch, checkpoint.lasting, quantizes)
    tuner = _tuner(reference, options, own)
    return Context(reference, setup.deployment, options, scope, factorizer, tuner)


def applier_for(context: Context, plan: Recipe, checkpoint: Checkpoint) -> Applier:
    return Applier([kind(context, plan.all(kind.step)) for kind in TECHNIQUES], checkpoint)


def _tuner(reference: Reference, options: Options, own: OwnTraining | None) -> Tuner:
    """After a mild cut, a data fit leaves training next to nothing, so that has to be quick."""
    asked = options.epochs, options.train_time, options.time
    optional = asked == (None, None, None) and options.fit == "data" and not options.dictates()
    is_slow = count_macs(reference.network, reference.tensors) > _QUICK_TO_TRAIN_MACS
    return Tuner(reference, options, own, _DEEP_CUT if optional and is_slow else 0)
