"""tensorly-torch on ResNet-18, with the photos, speed and time of our run. Run tasks.py first.

Needs PyTorch, tensorly, tensorly-torch and opt_einsum. Its single rank share is the largest at
which it is still as fast as ours.
"""

import tempfile
from pathlib import Path

import tensorly_torch
from harness import chosen, heading, row, speedups
from subjects import SUBJECTS
from tasks import arguments_for, score, stored_run

from onnx_musco.graph.rewrite import with_chains
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import Options
from onnx_musco.inputs.samples import open_samples
from onnx_musco.planning.selection import select
from onnx_musco.planning.timings import stand_in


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
    arguments = arguments_for(__doc__)
    subject, out = SUBJECTS["resnet18"](arguments), arguments.out
    ours = stored_run("resnet18-latency-2", subject.model, out)
    heading("Factorization", "Speed-up", "Lost", "Minutes", "Its training")
    with tempfile.TemporaryDirectory() as folder:
        loaded = LoadedModel.open(subject.model, Options())
        data = open_samples(loaded, subject.flags[1], Options(), Path(folder)).shuffled(0)
        for factorization, _ in chosen(dict.fromkeys(("cp", "tucker")), arguments):
            choices = choices_as_fast_as(ours.output, loaded.network, factorization, Path(folder))
            network, minutes, account = tensorly_torch.compress(
                loaded.network, loaded.simplified(data), choices, data, 60 * ours.minutes
            )
            (output,) = network.write(out / f"tensorly-torch-{factorization}.onnx")
            before, after = (score("resnet18", subject, m, out) for m in (subject.model, output))
            row(factorization, *speedups([subject.model, output]), before - after, minutes, account)


if __name__ == "__main__":
    main()
