"""Each command's result, for people."""

import shlex
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table

from onnx_musco.cli.terminal import console, printable, say
from onnx_musco.data.recording import Recording
from onnx_musco.report import summary
from onnx_musco.report.model import Report, WidthReport
from onnx_musco.report.verdict import verdict
from onnx_musco.runtime.timing import Interval

_NAMES_SHOWN = 6


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Columns with nothing in them are left out, and so is a table without rows."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1, 0, 0))
    columns = zip_longest(*(map(printable, row) for row in (headings, *rows)), fillvalue="")
    filled = [(heading, cells) for heading, *cells in columns if any(cells)]
    for heading, _ in filled:
        table.add_column(heading, overflow="fold")
    for row in zip(*(cells for _, cells in filled)):
        table.add_row(*row)
    if filled:
        console().print(table)


def _reasons(title: str, names_by_reason: Mapping[str, list[str]]) -> None:
    for reason, names in names_by_reason.items():
        more = f", and {len(names) - _NAMES_SHOWN} more" if names[_NAMES_SHOWN:] else ""
        say(f"{title} ({reason}): {', '.join(names[:_NAMES_SHOWN])}{more}")


def show_report(report: Report, verbose: bool) -> None:
    if verbose:
        _table(summary.WIDTH_HEADINGS, summary.width_rows(report))
        _table(summary.LAYER_HEADINGS, map(summary.layer_row, summary.changed_layers(report)))
        _reasons("Left alone", summary.left_alone(report))
        _reasons("Not narrowed", summary.whole_widths(report))
        _table(summary.TRIAL_HEADINGS, summary.trial_rows(report))
    _table(summary.TOTAL_HEADINGS, summary.total_rows(report))
    for name, fact in summary.facts(report, verbose):
        say(f"{name}: {fact}")
    for warning in report.warnings:
        say(f"Note: {warning}")
    say("")
    for name, sentence in verdict(report).items():
        say(f"{name + ':':7}{sentence}")


def show_inspection(found: Mapping[str, Any]) -> None:
    def row(layer: Mapping[str, Any]) -> list[str]:
        ranks = ", ".join(map(str, layer["ranks"] or ()))
        return [
            layer["name"],
            layer["op_type"],
            summary.sizes(layer["shape"]),
            f"{layer['macs_share']:.1%}",
            "" if layer["time_share"] is None else f"{layer['time_share']:.1%}",
            ", ".join(map(str, layer["evbmf_ranks"] or ())),
            f"a {layer['method']} chain of {ranks}" if layer["method"] else layer["reason"] or "",
        ]

    headings = "Layer", "Operator", "Shape", "MACs", "Time", "EVBMF rank", "Note"
    _table(headings, map(row, found["layers"]))
    widths = [WidthReport(**each) for each in found["widths"]]
    _table(summary.WIDTH_HEADINGS, [(e.name, e.kind, e.units) for e in widths if not e.reason])
    _reasons("Cannot be narrowed", summary.by_reason(widths))
    others = sorted(found["other_time_shares"].items(), key=lambda item: -item[1])[:5]
    inputs = ", ".join(f"{name} {summary.sizes(shape)}" for name, shape in found["inputs"].items())
    parameters, macs = summary.count(found["parameters"]), summary.count(found["macs"])
    say(f"{parameters} parameters, {macs} MACs, {found['latency_ms']:.3g} ms on {inputs}")
    shares = ", ".join(f"{operator} {share:.1%}" for operator, share in others)
    if shares or any(layer["time_share"] for layer in found["layers"]):
        say(f"Time outside these layers: {shares or 'none'}")
    if found["node_share"] < 1:
        say(f"The provider takes {found['node_share']:.0%} of the nodes")
    say(
        f"The smallest chains and widths would give {found['best_macs_cut']:.2f}× fewer MACs and a "
        f"speed-up of {found['best_speedup']:.2f}×. That is the ceiling; accuracy gives out well "
        "before it."
    )
    if found["forecast"]:
        _show_forecast(found)


def _show_forecast(found: Mapping[str, Any]) -> None:
    rows = [
        (
            f"macs={row['macs_cut']:g}",
            f"{row['speedup']:.2f}×",
            f"{row['int8_speedup']:.2f}×" if row["int8_speedup"] else "",
            "" if row["drop"] is None else f"{row['drop']:.1f}",
            f"{row['drop_without_labels']:.1f}",
        )
        for row in found["forecast"]
    ]
    _table(("--target", "Speed", "With INT8", "Lost by labels", "Lost against the original"), rows)
    say(
        f"A forecast for the task {found['task']['name']}, without a fit. The speeds are measured; "
        "the losses are in float, and can be off by a factor of two or more."
    )


def show_scores(scored: Mapping[str, Any]) -> None:
    for each in (scored, *scored["other_sets"]):
        _show_set(each)
    say(f"Task: {scored['task']['name']} ({scored['task']['reason']})")


def _show_set(scored: Mapping[str, Any]) -> None:
    rows = [
        (
            model["path"],
            summary.with_interval(Interval(**model["value"])),
            summary.with_interval(Interval(**model["drop"])) if index else "",
            "" if model["agreement"] is None else f"{model['agreement']:.2f}",
            f"{model['output_error']:.2%}",
        )
        for index, model in enumerate(scored["models"])
    ]
    metric = summary.METRIC_NAMES[scored["models"][0]["metric"]]
    _table(("Model", metric, "Lost", "Same class", "Output error"), rows)
    say(f"Scored on: {scored['scored_on']}")


def show_timings(timed: Mapping[str, Any]) -> None:
    rows = [
        (
            model["path"],
            run["threads"],
            run["batch"],
            *(f"{model[f'p{level}_ms']:.3f}" for level in (50, 90, 99)),
            f"{model['samples_per_second']:.1f}",
            summary.with_interval(Interval(**model["speedup"]), "×"),
        )
        for run in timed["runs"]
        for model in run["models"]
    ]
    headings = "Model", "Threads", "Batch", "p50, ms", "p90, ms", "p99, ms", "Samples/s", "Speed-up"
    _table(headings, rows)
    for run in (run for run in timed["runs"] if "layers_ms" in run["models"][0]):
        columns = [
            m["layers_ms"] | {f"other {op}": ms for op, ms in m["other_ms"].items()}
            for m in run["models"]
        ]
        names = dict.fromkeys(name for column in columns for name in column)
        setting = f"ms, threads {run['threads']}, batch {run['batch']}"
        _table(
            (setting, *(model["path"] for model in run["models"])),
            ([name, *(f"{c[name]:.3f}" if name in c else "" for c in columns)] for name in names),
        )
    for model in (model for model in timed["runs"][0]["models"] if model["node_share"] < 1):
        say(f"The provider takes {model['node_share']:.0%} of the nodes of {model['path']}")
    facts = {"provider": timed["provider"], **timed["machine"]}
    say("; ".join(f"{key} {value}" for key, value in facts.items()))


def show_recording(models: Mapping[Path, Recording]) -> None:
    """On stderr, since stdout is the program's."""
    if not models:
        say(
            "Nothing was recorded: the program ran no onnxruntime.InferenceSession, or its Python "
            "ignores PYTHONPATH, as with -I, -E or -S.",
            stderr=True,
        )
    for folder, each in models.items():
        model = folder / each.model
        kept = f"{each.samples} samples of {each.calls} calls"
        say(f"{model}: {kept}, {each.time_share:.0%} of the program's time", stderr=True)
        if each.problem:
            say(f"  warning: {each.problem}", stderr=True)
        if each.samples:
            words = [str(model), "--data", str(folder), "-o", f"{folder.name}.musco.onnx"]
            goal = "--target latency=max --quantize auto"
            say(f"  python -m onnx_musco compress {shlex.join(words)} {goal}", stderr=True)
