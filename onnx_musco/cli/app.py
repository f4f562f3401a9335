"""The commands. Each reads its arguments, calls the library, and shows the result."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

import onnx_musco
from onnx_musco.account import version
from onnx_musco.cli import arguments as a
from onnx_musco.cli import tables
from onnx_musco.cli.terminal import watching
from onnx_musco.commands.call import Call
from onnx_musco.commands.compress import run_compress
from onnx_musco.commands.finetune import run_finetune
from onnx_musco.errors import InputError
from onnx_musco.files import write_text
from onnx_musco.job import UserData
from onnx_musco.options import Options, TrainingOptions
from onnx_musco.report import page
from onnx_musco.report.model import Report

GOAL_NOT_MET = 3
_REPORT_FORMATS: dict[str, Callable[[Report], str]] = {
    ".json": Report.to_json,
    ".html": page.render,
}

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
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Make an ONNX model smaller and faster by replacing its weights with low-rank chains."""


@app.command()
def compress(
    model: a.Model,
    output: a.Output = None,
    data: a.Data = None,
    val_data: a.ValData = None,
    preprocess: a.Preprocess = None,
    mean: a.Mean = None,
    std: a.Std = None,
    resize: a.Resize = None,
    bgr: a.Bgr = False,
    input_shape: a.InputShape = None,
    target: Annotated[
        str | None, a.goal("macs=2, params=4 or latency=2, for the whole model.")
    ] = None,
    max_drop: Annotated[float | None, a.goal("The most points of score that may be lost.")] = None,
    quantize: Annotated[str | None, a.goal("int8: quantize the result as well.")] = None,
    ranks: Annotated[str | None, a.ranks("auto (default), evbmf or fixed.")] = None,
    weaken: Annotated[
        float | None, a.ranks("How far a step goes to the EVBMF rank. Default: 0.7.")
    ] = None,
    rate: Annotated[
        float | None, a.ranks("Each layer's cut a step, for fixed. Default: 1.4.")
    ] = None,
    method: Annotated[
        str | None, a.ranks("auto (default), tucker2, cp3, cp4, spatial or svd.")
    ] = None,
    fit: Annotated[
        str | None, a.ranks("data (default) matches outputs; weights is the paper's.")
    ] = None,
    steps: Annotated[int | None, a.ranks("Rounds of factorizing and fine-tuning.")] = None,
    layer_groups: Annotated[
        int | None, a.ranks("Take the layers in this many parts a step.")
    ] = None,
    align: Annotated[int | None, a.ranks("Ranks are multiples of this. Default: 16.")] = None,
    include: Annotated[list[str] | None, a.ranks("Only layers that match. Repeatable.")] = None,
    exclude: Annotated[list[str] | None, a.ranks("No layers that match. Repeatable.")] = None,
    plan: Annotated[Path | None, a.ranks("Methods and ranks from a plan or a JSON report.")] = None,
    epochs: a.Epochs = None,
    train_time: a.TrainTime = None,
    label_weight: a.LabelWeight = None,
    backend: a.Backend = None,
    workdir: a.Workdir = None,
    resume: a.Resume = False,
    provider: a.Provider = None,
    threads: a.Threads = None,
    batch: a.Batch = None,
    reports: a.Reports = None,
    as_json: a.Json = False,
    seed: a.Seed = None,
) -> int:
    """Factorize a model. With no goal, aim for half the MACs but keep it close to the original."""
    options = Options.of(a.options_among(locals()))
    output = output or model.parent / f"{model.stem}.musco.onnx"
    with watching() as progress:
        call = Call(model, UserData(data, val_data), output, progress, _checked(reports))
        _, report = run_compress(call, options)
    return _conclude(report, call, as_json)


@app.command()
def finetune(
    model: a.Model,
    teacher: Annotated[Path, typer.Option(help="The original model.", show_default=False)],
    output: Annotated[Path, typer.Option("-o", "--output", help="Where to write the result.")],
    data: a.Data = None,
    val_data: a.ValData = None,
    preprocess: a.Preprocess = None,
    mean: a.Mean = None,
    std: a.Std = None,
    resize: a.Resize = None,
    bgr: a.Bgr = False,
    input_shape: a.InputShape = None,
    epochs: a.Epochs = None,
    train_time: a.TrainTime = None,
    label_weight: a.LabelWeight = None,
    backend: a.Backend = None,
    workdir: a.Workdir = None,
    resume: a.Resume = False,
    provider: a.Provider = None,
    threads: a.Threads = None,
    batch: a.Batch = None,
    reports: a.Reports = None,
    as_json: a.Json = False,
    seed: a.Seed = None,
) -> int:
    """Train a compressed model further, to imitate its original."""
    options = TrainingOptions.of(a.options_among(locals()))
    with watching() as progress:
        call = Call(model, UserData(data, val_data), output, progress, _checked(reports))
        _, report = run_finetune(call, teacher, options)
    return _conclude(report, call, as_json)


@app.command()
def inspect(
    model: a.Model,
    data: a.Data = None,
    input_shape: a.InputShape = None,
    provider: a.Provider = None,
    threads: a.Threads = None,
    batch: a.Batch = None,
    as_json: a.Json = False,
) -> int:
    """Show where the MACs and the time are, and the most that factorizing could gain."""
    options = a.options_among(locals())
    with watching() as progress:
        found = onnx_musco.inspect(model, data, progress=progress, **options)
    return _show(found, tables.show_inspection, as_json)


@app.command()
def evaluate(
    models: a.Models,
    val_data: a.ValData = None,
    preprocess: a.Preprocess = None,
    mean: a.Mean = None,
    std: a.Std = None,
    resize: a.Resize = None,
    bgr: a.Bgr = False,
    input_shape: a.InputShape = None,
    provider: a.Provider = None,
    as_json: a.Json = False,
) -> int:
    """Score models, and their closeness to the first."""
    options = a.options_among(locals())
    with watching() as progress:
        scored = onnx_musco.evaluate(models, val_data, progress=progress, **options)
    return _show(scored, tables.show_scores, as_json)


@app.command()
def bench(
    models: a.Models,
    data: a.Data = None,
    input_shape: a.InputShape = None,
    provider: a.Provider = None,
    threads: Annotated[list[str] | None, a.timing("One count or several: 1,2. Repeatable.")] = None,
    batch: Annotated[list[str] | None, a.timing("One size or several: 1,8. Repeatable.")] = None,
    seconds: Annotated[float | None, a.timing("How long to time each setting. Default: 5.")] = None,
    layers: Annotated[bool, typer.Option("--layers", help="Show the time by layer too.")] = False,
    as_json: a.Json = False,
) -> int:
    """Time models side by side."""
    options = a.options_among(locals())
    options |= {
        name: a.numbers(options.get(name, []), int, f"--{name}") for name in ("threads", "batch")
    }
    with watching() as progress:
        timed = onnx_musco.bench(models, data, progress=progress, **options)
    return _show(timed, tables.show_timings, as_json)


def _checked(reports: list[Path] | None) -> list[Path]:
    for path in reports or ():
        if path.suffix.lower() not in _REPORT_FORMATS:
            raise InputError(f"--report {path} has no known format; end it in .json or .html")
    return reports or []


def _conclude(report: Report, call: Call, as_json: bool) -> int:
    for path in call.reports:
        write_text(path, _REPORT_FORMATS[path.suffix.lower()](report))
    if as_json:
        print(report.to_json())
    else:
        tables.show_report(report)
    return 0 if report.goal_met else GOAL_NOT_MET


def _show(
    result: Mapping[str, Any], show: Callable[[Mapping[str, Any]], None], as_json: bool
) -> int:
    if as_json:
        print(json.dumps(result, indent=2))
    else:
        show(result)
    return 0
