"""The options that several commands share, and how their text is read."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from onnx_musco.errors import InputError


def _in(panel: str) -> Any:
    return lambda text, *flags, **more: Option(
        *flags, help=text, rich_help_panel=panel, show_default=False, **more
    )


data, goal, ranks, training, timing = map(
    _in, ("Data", "Goal", "Ranks", "Fine-tuning", "Deployment")
)

Model = Annotated[Path, Argument(help="An .onnx file.", show_default=False)]
Models = Annotated[list[Path], Argument(help="The original first.", show_default=False)]
Output = Annotated[
    Path | None, Option("-o", "--output", help="Default: MODEL's stem and .musco.onnx.")
]
Reports = Annotated[
    list[Path] | None, Option("--report", help="A .json or .html file. Repeatable.")
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Seed = Annotated[int | None, Option(help="For all that is random. Default: 0.")]

Data = Annotated[Path | None, data("Samples: an image folder, .npy, .npz, or a folder of those.")]
ValData = Annotated[Path | None, data("Samples to score on. Labels are optional.")]
Preprocess = Annotated[str | None, data("imagenet (default), unit, signed or raw.")]
Mean = Annotated[str | None, data("Subtracted from pixels: 0.5, or 0.485,0.456,0.406.")]
Std = Annotated[str | None, data("What pixels are then divided by.")]
Resize = Annotated[str | None, data("crop (default), letterbox or stretch.")]
Bgr = Annotated[bool, data("Feed the channels as blue, green, red.", "--bgr")]
InputShape = Annotated[list[str] | None, data("NAME=1x3x224x224, for dynamic axes. Repeatable.")]

Provider = Annotated[str | None, timing("cpu (default), cuda, tensorrt, openvino, ...")]
Threads = Annotated[int | None, timing("Threads when timing. Default: every core.")]
Batch = Annotated[int | None, timing("Batch size when timing. Default: 1.")]

Epochs = Annotated[
    int | None, training("Passes over the data a step; 0 for none. Default: up to 3.")
]
TrainTime = Annotated[str | None, training("Time for all fine-tuning: 90s, 10m, 1h30m.")]
LabelWeight = Annotated[float | None, training("Add this much cross-entropy on --data's labels.")]
Backend = Annotated[str | None, training("ort (default) or ort-training.")]
Workdir = Annotated[Path | None, training("A folder for checkpoints.")]
Resume = Annotated[bool, training("Go on from the checkpoint in --workdir.", "--resume")]

_NOT_OPTIONS = {"model", "models", "teacher", "output", "reports", "as_json", "data", "val_data"}


def options_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The API's options, from a command's arguments."""
    options = {
        name: value
        for name, value in arguments.items()
        if name not in _NOT_OPTIONS and value is not None
    }
    for name in options.keys() & {"mean", "std"}:
        options[name] = numbers([options[name]], float, f"--{name}")
    if "input_shape" in options:
        options["input_shape"] = dict(map(_named_shape, options["input_shape"]))
    return options


def numbers(texts: list[str], kind: type, flag: str) -> list[Any]:
    try:
        return [kind(part) for text in texts for part in text.replace(",", " ").split()]
    except ValueError as error:
        raise InputError(
            f"{flag} {' '.join(texts)} is not understood; give numbers, with commas between"
        ) from error


def _named_shape(text: str) -> tuple[str, tuple[int, ...]]:
    name, _, sizes = text.rpartition("=")
    if not re.fullmatch(r"\d+([x×,]\d+)*", sizes):
        raise InputError(f"--input-shape {text} is not understood; write NAME=1x3x224x224")
    return name, tuple(map(int, re.split("[x×,]", sizes)))
