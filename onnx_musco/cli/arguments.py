"""The options that several commands share, and how their text is read."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import Field, fields
from functools import partial
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, get_args

from typer import Argument, Option
from typer.core import TyperCommand

from onnx_musco.arrays import Shape
from onnx_musco.errors import InputError
from onnx_musco.inputs.options import InputOptions, Panel, flag

_Command = Callable[..., int]
# Options that the API takes as numbers or shapes are text on the command line.
_SPELLED_AS: dict[object, Any] = {
    Sequence[float]: str,
    Mapping[str, Shape]: list[str],
    Sequence[str]: list[str],
    Sequence[Path | str]: list[Path],
}
_METAVARS: dict[object, str] = {
    bool: " ",
    float: "X",
    int: "N",
    Path: "PATH",
    Sequence[Path | str]: "PATH",
}


def in_panel(panel: Panel, text: str, *flags: str, metavar: str = "PATH") -> Any:
    return Option(
        *flags, help=text, metavar=metavar, rich_help_panel=panel.value, show_default=False
    )


main, output, timing = (partial(in_panel, e) for e in (Panel.MAIN, Panel.OUTPUT, Panel.TIMING))

Model = Annotated[Path, Argument(help="An .onnx file.", metavar="MODEL", show_default=False)]
Models = Annotated[list[Path], Argument(help=".onnx files, the original first.")]
Output = Annotated[
    Path | None, output("Write the model here. Default: MODEL.musco.onnx.", "-o", "--output")
]
Reports = Annotated[
    list[Path] | None, output("Write a full report, as .html or .json. Repeatable.", "--report")
]
Json = Annotated[bool, output("Print the result as JSON.", "--json", metavar=" ")]
Verbose = Annotated[
    bool, output("Also print each layer, and each model tried.", "--verbose", metavar=" ")
]
Data = Annotated[
    Path | None,
    main(
        "Give samples of the model's inputs, as for calibration: an image folder, a data.yaml, "
        "a file of texts, or NumPy arrays. They need no labels."
    ),
]
ValData = Annotated[
    list[Path] | None,
    main(
        "Measure the loss on these samples: by their labels, or else against the original's "
        "answers. Repeatable."
    ),
]


class Command(TyperCommand):
    """Lists `--help` last, and not in a group of its own before all others."""

    def get_help_option(self, context: Any) -> Any:
        option: Any = super().get_help_option(context)
        option.rich_help_panel = Panel.RUN.value
        return option


def with_options(
    kind: type[InputOptions], without: Sequence[str] = ()
) -> Callable[[_Command], _Command]:
    """Show Typer the options of `kind` in place of a command's `**options`."""

    def decorate(command: _Command) -> _Command:
        argument, *own, _ = inspect.signature(command).parameters.values()
        taken = {*without, *(parameter.name for parameter in own)}
        added = [_parameter(option) for option in fields(kind) if option.name not in taken]
        options = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *added)]
        signature = inspect.Signature([argument, *sorted(options, key=_place_in_help)])
        command.__signature__ = signature  # type: ignore[attr-defined]
        command.__annotations__ |= {parameter.name: parameter.annotation for parameter in added}
        return command

    return decorate


def _place_in_help(option: inspect.Parameter) -> int:
    return list(Panel).index(Panel(get_args(option.annotation)[1].rich_help_panel))


def _parameter(option: Field[Any]) -> inspect.Parameter:
    """It takes the first of the types that the API does."""
    first = get_args(option.type)[0] if isinstance(option.type, UnionType) else option.type
    panel, text = option.metadata["panel"], option.metadata["help"]
    info = in_panel(panel, text, flag(option.name), metavar=_METAVARS.get(first, "TEXT"))
    kind, default = (bool, False) if first is bool else (_SPELLED_AS.get(first, first) | None, None)
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=default,
        annotation=Annotated[kind, info],
    )


def parsed(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The API's options, from a command's."""
    options = {name: value for name, value in arguments.items() if value is not None}
    for name in options.keys() & {"mean", "std"}:
        options[name] = numbers([options[name]], float, f"--{name}")
    if "input_shape" in options:
        options["input_shape"] = dict(map(_named_shape, options["input_shape"]))
    if len(options.get("val_labels", ())) == 1:  # As a checkpoint has always held it.
        (options["val_labels"],) = options["val_labels"]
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
