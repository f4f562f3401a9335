"""The costs and the reductions that a plan is made from."""

from functools import partial
from pathlib import Path

from onnx_musco.calibrate.factorizer import Factorizer
from onnx_musco.checkpoint import Checkpoint
from onnx_musco.commands.scope import Scope
from onnx_musco.commands.setup import Setup
from onnx_musco.graph.costs import count_macs
from onnx_musco.inputs.options import Options
from onnx_musco.inputs.reference import Reference
from onnx_musco.loop.finish import Finish
from onnx_musco.planning.costs import Costs, MacCosts, ParameterCosts
from onnx_musco.planning.latency import LatencyCosts
from onnx_musco.planning.reduction import Reduction
from onnx_musco.planning.timings import FLOAT, Precision
from onnx_musco.reductions.ranks import Ranks
from onnx_musco.reductions.widths import Widths
from onnx_musco.runtime.probe import probe
from onnx_musco.techniques.quantize.int8 import for_timing


def costs_for(measure: str, setup: Setup, scope: Scope, finish: Finish) -> Costs:
    """Those of the models as `finish` leaves them."""
    reference, deployment = setup.reference, setup.deployment
    if measure == "params":
        return ParameterCosts(reference.network, scope.widths)
    merged = finish.in_float(reference.network)
    if measure == "macs":
        tensors = probe(merged, reference.data.sample(0)) if finish.merged else reference.tensors
        given = count_macs(reference.given, reference.given_tensors)
        return MacCosts(merged, tensors, scope.widths, given)
    precision = FLOAT
    if scheme := finish.scheme:
        precision = Precision(repr(scheme), partial(for_timing, scheme=scheme, whole=False))
    form = finish.for_timing, precision, probe(merged, deployment.feed)
    return LatencyCosts(reference.network, deployment, scope.choices, scope.widths, *form)


def reduction_for(
    reference: Reference,
    scope: Scope,
    costs: Costs,
    options: Options,
    scratch: Path,
    checkpoint: Checkpoint,
) -> Reduction:
    fits_data = options.fit == "data" and reference.sample_kind != "noise"
    layers = scope.selection.layers
    factorizer = Factorizer(reference, layers, fits_data, scratch, checkpoint.lasting)
    return Widths(options.align, costs, factorizer, Ranks(scope.choices, costs, factorizer))
