"""Export a DnCNN checkpoint of github.com/cszn/KAIR as ONNX. Needs PyTorch."""

import argparse
from pathlib import Path

import torch
from torch.nn import functional


class Denoiser(torch.nn.Module):
    """The convolutions estimate the noise. Their batch norms are folded in already."""

    def __init__(self, state):
        super().__init__()
        self.weights = torch.nn.ParameterList(state.values())

    def forward(self, noisy):
        weights, values = list(self.weights), noisy
        for index, (weight, bias) in enumerate(zip(weights[::2], weights[1::2])):
            values = functional.conv2d(values.relu() if index else values, weight, bias, padding=1)
        return noisy - values


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("output", type=Path)
    arguments = parser.parse_args()
    torch.onnx.export(
        Denoiser(torch.load(arguments.checkpoint)).eval(),
        (torch.zeros(1, 1, 64, 64),),
        arguments.output,
        input_names=["noisy"],
        output_names=["clean"],
        dynamic_axes={name: {0: "n", 2: "h", 3: "w"} for name in ("noisy", "clean")},
        opset_version=17,
        dynamo=False,
    )


if __name__ == "__main__":
    main()
