"""The commands. Each reads its arguments, calls the library, and shows the result."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import onnx_musco
from onnx_musco.cli import arguments as a
from onnx_musco.cli import tables
from onnx_musco.cli.terminal import watching
from onnx_musco.commands.compress import run_compress
from onnx_musco.commands.finetune import run_finetune
from onnx_musco.commands.invocation import Arguments
from onnx_musco.commands.record import run_record
from onnx_musco.errors import InputError
from onnx_musco.files import write_text
from onnx_musco.inputs.options import InputOptions, Options, TrainingOptions
from onnx_musco.report import page
from onnx_musco.report.build import version
from onnx_musco.report.model import Report

GOAL_NOT_MET = 3
_REPORT_FORMATS: dict[str, Callable[[Report], str]] = {
    ".json": Report.to_json,
    ".html": page.render,
}

_METRIC_OPTIONS = "metric_command", "metric_timeout"

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"onnx-musco {version()}")
        raise typer.Exit


@app.callback()
def root(
    _: Annotated[
        bool,
        typer.Option(
            "--version",
            callback=_show_version,
            is_eager=True,
            metavar=" ",
            help="Show the version.",
        ),
    ] = False,
) -> None:
    """Make a trained ONNX model faster and smaller, under a limit on the accuracy that it loses.

    It combines low-rank factorization, pruning, token merging, distillation
    and INT8 post-training quantization. It needs samples of the model's inputs,
    but no training code.

    \b
    For the fastest model that loses at most one point:
      onnx-musco compress model.onnx --data samples/ --val-data labelled/ \\
          --target latency=max --max-drop 1 --quantize auto
    """


@app.command(cls=a.Command)
@a.with_options(Options)
def compress(
    model: a.Model,
    output: a.Output = None,
    data: a.Data = None,
    val_data: a.ValData = None,
    reports: a.Reports = None,
    verbose: a.Verbose = False,
    as_json: a.Json = False,
    **options: Any,
) -> int:
    """Make a model faster and smaller, and measure what that gained and lost.

    With no goal, it aims for half the arithmetic, but stays close to the original.
    Exit status 3 means that the goal was not met, or not surely; 2 a bad call; 1 a failure.
    """
    settings = Options.of(a.parsed(options))
    output = output or model.parent / f"{model.stem}.musco.onnx"
    with watching() as progress:
        given = Arguments(model, data, val_data, output, None, progress, _checked(reports))
        _, report = run_compress(given, settings)
    return _conclude(report, given.reports, as_json, verbose)


@app.command(cls=a.Command)
@a.with_options(TrainingOptions)
def finetune(
    model: a.Model,
    teacher: Annotated[Path, a.main("Imitate this model, the original.")],
    output: Annotated[Path, a.main("Write the model here.", "-o", "--output")],
    data: a.Data = None,
    val_data: a.ValData = None,
    reports: a.Reports = None,
    verbose: a.Verbose = False,
    as_json: a.Json = False,
    **options: Any,
) -> int:
    """Train a compressed model further, by distillation from its original."""
    settings = TrainingOptions.of(a.parsed(options))
    with watching() as progress:
        given = Arguments(model, data, val_data, output, None, progress, _checked(reports))
        _, report = run_finetune(given, teacher, settings)
    return _conclude(report, given.reports, as_json, verbose)


@app.command(cls=a.Command)
@a.with_options(InputOptions, without=("val_labels", *_METRIC_OPTIONS))
def inspect(
    model: a.Model,
    data: a.Data = None,
    quick: Annotated[bool, a.main("Leave out the forecast.", "--quick", metavar=" ")] = False,
    as_json: a.Json = False,
    **options: Any,
) -> int:
    """Show where the time goes and what could be gained. With --data, forecast speed and loss."""
    with watching() as progress:
        found = onnx_musco.inspect(model, data, quick=quick, progress=progress, **a.parsed(options))
    return _show(found, tables.show_inspection, as_json)


@app.command(cls=a.Command)
@a.with_options(InputOptions, without=("threads", "batch", "seed"))
def evaluate(
    models: a.Models, val_data: a.ValData = None, as_json: a.Json = False, **options: Any
) -> int:
    """Score models at their task, and show what each loses against the first."""
    with watching() as progress:
        scored = onnx_musco.evaluate(models, val_data, progress=progress, **a.parsed(options))
    return _show(scored, tables.show_scores, as_json)


@app.command(cls=a.Command)
@a.with_options(InputOptions, without=("task", "task_output", "val_labels", *_METRIC_OPTIONS))
def bench(
    models: a.Models,
    data: a.Data = None,
    threads: Annotated[
        list[str] | None, a.timing("Time each thread count: 1,2.", metavar="LIST")
    ] = None,
    batch: Annotated[
        list[str] | None, a.timing("Time each batch size: 1,8.", metavar="LIST")
    ] = None,
    seconds: Annotated[
        float | None, a.timing("Time each setting this long. Default: 5.", metavar="X")
    ] = None,
    layers: Annotated[
        bool, a.output("Also print each layer's time.", "--layers", metavar=" ")
    ] = False,
    as_json: a.Json = False,
    **options: Any,
) -> int:
    """Time models side by side."""
    options = a.parsed(options | {"seconds": seconds, "layers": layers})
    for name, texts in (("threads", threads), ("batch", batch)):
        options[name] = a.numbers(texts or [], int, f"--{name}")
    with watching() as progress:
        timed = onnx_musco.bench(models, data, progress=progress, **options)
    return _show(timed, tables.show_timings, as_json)


@app.command(context_settings={"allow_interspersed_args": False})
def record(
    program: Annotated[list[str], typer.Argument(help="After --: the program and its arguments.")],
    output: Annotated[Path, typer.Option("-o", "--output", help="Save to this new folder.")],
    max_samples: Annotated[int, typer.Option(min=1, help="Keep this many calls a model.")] = 1000,
    max_megabytes: Annotated[float, typer.Option(min=0, help="Keep this many MB a model.")] = 2000,
) -> int:
    """Run a Python program, and save what it feeds to ONNX Runtime as samples for --data."""
    status, models = run_record(program, output, max_samples, max_megabytes * 1e6)
    tables.show_recording(models)
    return status or (0 if any(each.samples for each in models.values()) else GOAL_NOT_MET)


def _checked(reports: list[Path] | None) -> list[Path]:
    for path in reports or ():
        if path.suffix.lower() not in _REPORT_FORMATS:
            raise InputError(f"--report {path} has no known format; end it in .json or .html")
    return reports or []


def _conclude(report: Report, paths: Sequence[Path], as_json: bool, verbose: bool) -> int:
    for path in paths:
        write_text(path, _REPORT_FORMATS[path.suffix.lower()](report))
    if as_json:
        print(report.to_json())
    else:
        tables.show_report(report, verbose)
    return 0 if report.goal_met else GOAL_NOT_MET


def _show(
    result: Mapping[str, Any], show: Callable[[Mapping[str, Any]], None], as_json: bool
) -> int:
    if as_json:
        print(json.dumps(result, indent=2))
    else:
        show(result)
    return 0
