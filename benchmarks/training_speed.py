"""Forward and backward images a second on factorized ResNet-18, at batch 16, beside PyTorch.

Needs PyTorch. The `ort-training` column needs ONNX_MUSCO_TRAINING_PYTHON.
"""

import os
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
from harness import heading, parser_with, row
from torch_model import TorchModel, torch

from onnx_musco.commands.invocation import Arguments
from onnx_musco.commands.setup import set_up
from onnx_musco.graph.network import Network
from onnx_musco.graph.rewrite import with_chains
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import Options
from onnx_musco.planning.costs import MacCosts
from onnx_musco.planning.paper import RankRule
from onnx_musco.planning.selection import select
from onnx_musco.planning.timings import stand_in
from onnx_musco.runtime.session import to_device
from onnx_musco.train.problem import Problem
from onnx_musco.train.training_backend import VARIABLE
from onnx_musco.train.tuner import BACKENDS

BATCH = 16
ROUNDS = 9


def factorized(reference, method) -> Network:
    network = reference.network
    layers = [layer for layer in select(network).layers if not layer.is_pointwise]
    plan = RankRule(
        Options(rate=2.4, method=method), layers, MacCosts(network, reference.tensors)
    ).next_plan(network)
    return with_chains(
        network,
        {layer: stand_in(layer, plan[layer.name]) for layer in layers if layer.name in plan},
    )


def torch_step(problem, feed):
    model = TorchModel(problem.network, problem.sizes).to(memory_format=torch.channels_last)
    images = torch.from_numpy(feed["input"]).contiguous(memory_format=torch.channels_last)
    wanted = torch.from_numpy(feed[problem.objective.logits.target])

    def step():
        model.zero_grad()
        torch.nn.functional.mse_loss(model(images)["logits"], wanted).backward()

    return step


def rates(reference, method):
    problem = Problem(reference, factorized(reference, method), 0.0)
    feed = next(problem.feeds(reference.data, reference.data.groups(BATCH)[:1]))
    weights = {name: to_device(array, "cpu") for name, array in problem.start().items()}
    with ExitStack() as stack:
        steps = {"torch": torch_step(problem, feed)}
        for name in ["ort", *["ort-training"] * (VARIABLE in os.environ)]:
            backend = stack.enter_context(closing(BACKENDS[name](problem)))
            steps[name] = lambda backend=backend: backend.gradients(weights, feed)
        seconds = {name: [] for name in steps}
        for _ in range(2 + ROUNDS):
            for name, step in steps.items():
                time.sleep(0.1)  # Lets the last runner's threads stop spinning.
                started = time.perf_counter()
                step()
                seconds[name].append(time.perf_counter() - started)
    return {name: BATCH / float(np.median(times[2:])) for name, times in seconds.items()}


def main():
    arguments = parser_with(__doc__, "models").parse_args()
    torch.set_flush_denormal(True)
    heading("Student", "Ours", "PyTorch, channels-last", "Ratio", "ort-training")
    with tempfile.TemporaryDirectory() as scratch:
        model = LoadedModel.open(arguments.models / "resnet18.onnx", Options())
        reference = set_up(model, Arguments(""), Options(), Path(scratch)).reference
        for method in ("tucker2", "cp3"):
            found = rates(reference, method)
            row(
                method,
                found["ort"],
                found["torch"],
                found["ort"] / found["torch"],
                found.get("ort-training", "not run"),
            )


if __name__ == "__main__":
    main()
