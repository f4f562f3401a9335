"""Latency targets, measured afresh; and how much of a MAC cut becomes speed.

The `efficiency` and `against-macs` cases read models that `accuracy.py` left in `--out`.
"""

import json
import os
import tempfile
import time
from pathlib import Path

from harness import chosen, compress, heading, parser_with, row, some_photos, speedups

import onnx_musco
from onnx_musco.calibrate.factorizer import Factorizer
from onnx_musco.checkpoint import Checkpoint
from onnx_musco.commands.invocation import Arguments
from onnx_musco.commands.setup import set_up
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import Options
from onnx_musco.planning.budget import Budget
from onnx_musco.planning.candidates import choices_for
from onnx_musco.planning.latency import LatencyCosts
from onnx_musco.planning.selection import select
from onnx_musco.reductions.ranks import Ranks


def target(network, cut, threads, photos=None):
    def case(name, arguments):
        data = some_photos(arguments.photos, photos, arguments.out) if photos else arguments.photos
        model, flags = arguments.models / f"{network}.onnx", ["--data", data, "--epochs", 0]
        run = compress(
            f"latency-{name}",
            model,
            arguments.out,
            *flags,
            "--target",
            f"latency={cut}",
            "--threads",
            threads,
        )
        heading("Model", "Target", "Threads", "Measured afresh", "MAC cut", "Minutes", "Peak GB")
        row(
            network,
            cut,
            threads,
            *speedups([model, run.output], threads),
            run.cut(),
            run.minutes,
            run.gigabytes,
        )

    return case


def efficiency(_, arguments):
    models = [
        arguments.models / "resnet18.onnx",
        *(arguments.out / f"resnet18-{cut}.onnx" for cut in (2, 3)),
    ]
    reports = [json.loads(model.with_suffix(".json").read_text()) for model in models[1:]]
    cuts = [report["before"]["macs"] / report["after"]["macs"] for report in reports]
    heading("Runtime", "Threads", "macs=2", "Share of the cut", "macs=3", "Share of the cut")
    for provider, threads in (("cpu", 1), ("cpu", 2), ("openvino", 1)):
        gains = speedups(models, threads, provider)
        row(
            provider,
            threads,
            *(value for gain, cut in zip(gains, cuts) for value in (gain, gain / cut)),
        )


def against_macs(_, arguments):
    """Aim a latency target at the speed that `macs=2` happens to have."""
    model, by_macs = arguments.models / "resnet18.onnx", arguments.out / "resnet18-2.onnx"
    (speed,) = speedups([model, by_macs])
    # A latency target lands about 3% above what it is given.
    flags = ["--target", f"latency={speed / 1.03:.3f}", "--threads", 1, "--epochs", 0]
    models = [
        model,
        by_macs,
        compress("equal-latency", model, arguments.out, "--data", arguments.photos, *flags).output,
    ]
    scores = onnx_musco.evaluate(models, arguments.val)["models"][1:]
    heading("Target", "Speed-up", "Lost", "Output error, %")
    for name, gain, score in zip(("macs=2", flags[1]), speedups(models), scores):
        row(name, gain, score["drop"]["value"], 100 * score["output_error"])


def timing_cost(_, arguments):
    """The time that timing adds: the candidates, and the corrections on the whole model."""
    options = Options(target="latency=2", threads=1, fit="weights")
    heading("Cache", "Candidates, s", "Corrections, s")
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["ONNX_MUSCO_CACHE"] = scratch
        model = LoadedModel.open(arguments.models / "resnet18.onnx", options)
        setup = set_up(model, Arguments(""), options, Path(scratch))
        network = setup.reference.network
        choices = choices_for(select(network).layers, "auto", options.align)
        factorizer = Factorizer(setup.reference, list(choices), False, Path(scratch))
        for cache in ("empty", "filled"):
            started = time.perf_counter()
            costs = LatencyCosts(network, setup.deployment, choices)
            candidates = time.perf_counter() - started
            budget = Budget(costs, Ranks(choices, costs, factorizer), Checkpoint(Path(scratch)))
            started = time.perf_counter()
            budget.plan(2)
            row(cache, candidates, time.perf_counter() - started)
        del os.environ["ONNX_MUSCO_CACHE"]


CASES = {
    "resnet18-1": target("resnet18", 2, 1, photos=200),
    "resnet18-2": target("resnet18", 2, 2, photos=200),
    "resnet50-1": target("resnet50", 1.4, 1, photos=200),
    "resnet50-2": target("resnet50", 1.4, 2, photos=200),
    "efficiency": efficiency,
    "against-macs": against_macs,
    "timing-cost": timing_cost,
}


def main():
    arguments = parser_with(__doc__, "models", "photos", "val").parse_args()
    for name, case in chosen(CASES, arguments):
        case(name, arguments)


if __name__ == "__main__":
    main()
