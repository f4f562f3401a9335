"""What else a user could do with ResNet-18, the same photos and the same time.

Needs PyTorch, tensorly, tensorly-torch and opt_einsum. tensorly-torch's single rank share is the
largest at which it is still as fast as ours. The README's picture is written to `--out`.
"""

import tempfile
import time
from pathlib import Path

import tensorly_torch
from bar_chart import bar_chart
from harness import compress, heading, parser_with, points_lost, row, speedups
from onnxruntime import quantization

from onnx_musco.graph.rewrite import with_chains
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import Options
from onnx_musco.inputs.samples import open_samples
from onnx_musco.planning.selection import select
from onnx_musco.planning.timings import stand_in
from onnx_musco.quantize.scheme import FULL_LEVELS, overflows

CALIBRATION_SAMPLES = 128
TENSORLY_WAYS = {"cp": "tensorly-torch, CP", "tucker": "tensorly-torch, Tucker"}


class Reader(quantization.CalibrationDataReader):
    def __init__(self, data):
        self.feeds = (batch.feed for batch in data[:CALIBRATION_SAMPLES].batches(1))

    def get_next(self):
        return next(self.feeds, None)


def stock_int8(model, data, output):
    """Static, by channel, and with 7-bit weights where its manual advises them.

    `model` must have its batch norm folded.
    """
    quantization.quantize_static(
        model,
        output,
        Reader(data),
        per_channel=True,
        reduce_range=overflows(FULL_LEVELS),
        activation_type=quantization.QuantType.QUInt8,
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


def picture(ways, gains, drops):
    columns = {"Speed-up on one thread": gains, "Top-1 points lost": drops}
    return bar_chart(ways, columns, marked=[way for way in ways if way.startswith("our")])


def main():
    parser = parser_with(__doc__, "models", "photos", "val")
    parser.add_argument("--train-time", default="2m")
    parser.add_argument("--factorizations", nargs="*", default=list(TENSORLY_WAYS))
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
        loaded = LoadedModel.open(model, Options())
        data = open_samples(loaded, arguments.photos, Options(), Path(folder)).shuffled(0)
        original = loaded.simplified(data)
        (folded,) = original.write(Path(folder, "folded.onnx"))
        started, output = time.perf_counter(), out / "stock-int8.onnx"
        stock_int8(folded, data, output)
        results["ONNX Runtime's INT8 alone"] = output, (time.perf_counter() - started) / 60
        for factorization in arguments.factorizations:
            choices = choices_as_fast_as(ours.output, loaded.network, factorization, Path(folder))
            network, minutes, account = tensorly_torch.compress(
                loaded.network, original, choices, data, 60 * ours.minutes
            )
            (output,) = network.write(out / f"tensorly-torch-{factorization}.onnx")
            way = TENSORLY_WAYS[factorization]
            results[way] = output, minutes
            print(f"{way}: {account}", flush=True)

    models = [model, *(output for output, _ in results.values())]
    drops = points_lost(model, models[1:], arguments.val)
    heading("Way", "Speed-up, 1 thread", "Lost", "File, MB", "Minutes")
    gains = speedups(models, seconds=15)
    for (way, (output, minutes)), gain, drop in zip(results.items(), gains, drops):
        row(way, gain, drop, output.stat().st_size / 1e6, minutes)
    (out / "alternatives.svg").write_text(picture(list(results), gains, drops))


if __name__ == "__main__":
    main()
