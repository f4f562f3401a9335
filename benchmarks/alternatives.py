"""What else a user could do with ResNet-18, the same photos and the same time.

Needs PyTorch and tensorly-torch. Its single rank share is the largest at which it is still as fast
as ours.
"""

import tempfile
import time
from pathlib import Path

import tensorly_torch
from harness import compress, heading, parser_with, row, speedups
from onnxruntime import quantization

import onnx_musco
from onnx_musco.graph.rewrite import with_chains
from onnx_musco.options import Options
from onnx_musco.planning.selection import select
from onnx_musco.planning.timings import stand_in
from onnx_musco.subject import Subject

CALIBRATION_SAMPLES = 128


class Reader(quantization.CalibrationDataReader):
    def __init__(self, data):
        self.feeds = (batch.feed for batch in data[:CALIBRATION_SAMPLES].batches(1))

    def get_next(self):
        return next(self.feeds, None)


def stock_int8(model, data, output):
    """Static and by channel. `model` must have its batch norm folded."""
    activations = quantization.QuantType.QUInt8
    quantization.quantize_static(
        model, output, Reader(data), per_channel=True, activation_type=activations
    )


def choices_as_fast_as(rival, network, factorization, scratch):
    layers = [layer for layer in select(network).layers if layer.shape[2:] == (3, 3)]
    low, high, trial = 0.05, 0.8, scratch / "trial.onnx"

    def choices(share):
        return {layer: tensorly_torch.choice_for(layer, factorization, share) for layer in layers}

    for _ in range(7):
        share = (low + high) / 2
        chains = {layer: stand_in(layer, choice) for layer, choice in choices(share).items()}
        with_chains(network, chains).write(trial)
        low, high = (share, high) if speedups([rival, trial], seconds=1)[0] >= 1 else (low, share)
    return choices(low)


def main():
    parser = parser_with(__doc__, "models", "photos", "val")
    parser.add_argument("--train-time", default="4m")
    parser.add_argument("--factorizations", nargs="*", default=["cp", "tucker"])
    arguments = parser.parse_args()
    model, out = arguments.models / "resnet18.onnx", arguments.out
    common = ["--data", arguments.photos, "--threads", 1]
    flags = ["--target", "macs=2", "--train-time", arguments.train_time]
    ours = compress("ours", model, out, *common, *flags)
    results = {"ours": (ours.output, ours.minutes)}
    # With nothing left to factorize, the command only quantizes.
    for name, source, minutes in (
        ("our INT8 alone", model, 0),
        ("ours with INT8", *results["ours"]),
    ):
        flags = ["--exclude", "*", "--quantize", "int8", "--max-drop", 100]
        run = compress(name.replace(" ", "-"), source, out, *common, *flags)
        results[name] = run.output, minutes + run.minutes

    with tempfile.TemporaryDirectory() as folder:
        subject = Subject.open(model, Options())
        data = subject.dataset(arguments.photos, Path(folder)).shuffled(0)
        original = subject.simplified(data)
        (folded,) = original.write(Path(folder, "folded.onnx"))
        started, output = time.perf_counter(), out / "stock-int8.onnx"
        stock_int8(folded, data, output)
        results["ONNX Runtime's INT8 alone"] = output, (time.perf_counter() - started) / 60
        for factorization in arguments.factorizations:
            choices = choices_as_fast_as(ours.output, original, factorization, Path(folder))
            network, steps = tensorly_torch.compress(original, choices, data, 60 * ours.minutes)
            (output,) = network.write(out / f"tensorly-torch-{factorization}.onnx")
            results[f"tensorly-torch, {factorization}, {steps} steps"] = output, ours.minutes

    models = [model, *(output for output, _ in results.values())]
    scores = onnx_musco.evaluate(models, arguments.val)["models"][1:]
    heading("Way", "Speed-up, 1 thread", "Lost", "File, MB", "Minutes")
    for name, speed, score in zip(results, speedups(models, seconds=15), scores):
        output, minutes = results[name]
        row(name, speed, score["drop"]["value"], output.stat().st_size / 1e6, minutes)


if __name__ == "__main__":
    main()
