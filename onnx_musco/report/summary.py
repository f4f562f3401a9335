"""The report's figures in words, for the terminal and the page alike."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from onnx_musco.report.model import LayerReport, Report, WidthReport
from onnx_musco.report.reasons import DROPPED
from onnx_musco.runtime.timing import Interval, fixed
from onnx_musco.search.measure import Trial
from onnx_musco.tasks.task import Score

Row = tuple[str, ...]
UNLABELLED_METRIC_NAMES = {
    "agreement": "Agreement",
    "map_to_original": "mAP against the original",
    "neighbours": "Neighbours kept",
    "miou_to_original": "Mean IoU against the original",
    "f1_to_original": "Mean F1 against the original",
    "spearman_to_original": "Spearman correlation with the original",
    "mrr_to_original": "MRR of the original's best",
    "micro_f1_to_original": "Micro F1 against the original",
    "characters_to_original": "Characters kept (100 - CER)",
    "psnr_to_original": "PSNR against the original, dB",
    "closeness": "Closeness",
}
METRIC_NAMES = UNLABELLED_METRIC_NAMES | {
    "top1": "Top-1 accuracy",
    "map": "mAP 50-95",
    "spearman": "Spearman correlation",
    "miou": "Mean IoU",
    "f1": "Mean F1",
    "mrr": "MRR",
    "ndcg": "NDCG@10",
    "micro_f1": "Micro F1",
    "characters": "Characters right (100 - CER)",
    "psnr": "PSNR, dB",
    "custom": "Own metric",
}
WIDTH_HEADINGS = ("Width", "Of", "Units")
TRIAL_HEADINGS = (
    "Tried",
    "Way",
    "Fewer MACs",
    "Smaller",
    "Speed",
    "Lost",
    "Error on unlike inputs",
)
TOTAL_HEADINGS = ("", "Before", "After", "Change (95% interval)")
LAYER_HEADINGS = ("Layer", "Shape", "Method", "Ranks", "Error", "MACs", "Time, ms")


def count(value: float) -> str:
    unit, name = next(
        ((u, n) for u, n in ((1e9, " G"), (1e6, " M"), (1e3, " k")) if value >= u), (1, "")
    )
    return f"{value / unit:.4g}{name}"


def sizes(shape: list[int] | None) -> str:
    return "×".join(map(str, shape or ()))


def shapes_text(shapes: Mapping[str, list[int]]) -> str:
    return " and ".join(dict.fromkeys(filter(None, map(sizes, shapes.values()))))


def with_interval(estimate: Interval, unit: str = "") -> str:
    value, low, high = map(fixed, (estimate.value, estimate.low, estimate.high))
    return f"{value}{unit}" + (f" ({low} to {high})" if estimate.low < estimate.high else "")


def score_text(score: Score) -> str:
    return f"{score.value.value:.4g}" if score.metric == "custom" else fixed(score.value.value)


def size_change(old: int, new: int) -> str:
    cut = max(old, 1) / max(new, 1)
    if round(cut, 2) == 1:
        return "the same"
    return f"{cut:.2f}× smaller" if cut >= 1 else f"{1 / cut:.2f}× larger"


def total_rows(report: Report) -> list[Row]:
    before, after = report.before, report.after

    def counted(name: str, old: int, new: int, unit: str = "") -> Row:
        return name, count(old) + unit, count(new) + unit, size_change(old, new)

    def scored(old: Score, new: Score, where: str = "") -> Row:
        unit = " lost, by estimate" if new.metric == "psnr_to_original" else " lost"
        lost = with_interval(new.drop, unit)
        return METRIC_NAMES[new.metric] + where, score_text(old), score_text(new), lost

    def timed(name: str, speedup: Interval, old: str = "", new: str = "") -> Row:
        return name, old, new, with_interval(speedup, "× the speed")

    by_size = report.drops_by_size.items()
    return [
        counted("Parameters", before.parameters, after.parameters),
        counted("File size", before.file_bytes, after.file_bytes, "B"),
        counted("MACs", before.macs, after.macs),
        timed("Latency", report.speedup, *(f"{e.latency_ms:.3g} ms" for e in (before, after))),
        *(
            timed(f"Latency on input {shapes_text(e.shapes)}", e.speedup)
            for e in report.other_shapes
        ),
        scored(before.score, after.score),
        *((f"On {size} objects", "", "", with_interval(drop, " lost")) for size, drop in by_size),
        *(scored(e.before, e.after, f", set {n}") for n, e in enumerate(report.other_sets, 2)),
        ("Output error", "", f"{after.score.output_error:.2%}", ""),
    ]


def way(step: Trial) -> str:
    if step.quantized:
        return "reduced, INT8" if step.reduced else "INT8 alone"
    return "reduced" if step.reduced else "simplified"


def is_result(step: Trial, report: Report) -> bool:
    same = step.score == report.after.score and step.quantized == report.quantized
    return report.changed and same


def trial_rows(report: Report) -> list[Row]:
    """Nothing if only one model was measured."""
    rows = [
        (
            f"{number}{', the result' * is_result(step, report)}",
            way(step),
            *(f"{cut:.2f}×" for cut in (step.macs_cut, step.size_cut, step.speedup)),
            "; ".join(with_interval(s.drop, ", predicted" * s.predicted) for s in step.scores),
            "" if step.error_on_unlike is None else f"{step.error_on_unlike:.0%}",
        )
        for number, step in enumerate(report.steps, start=1)
    ]
    return [*rows] if len(rows) > 1 else []


def layer_row(layer: LayerReport) -> Row:
    return (
        layer.name,
        " → ".join(map(sizes, filter(None, (layer.shape, layer.narrowed_to)))),
        layer.method or "",
        ", ".join(map(str, layer.ranks or ())),
        "" if layer.error is None else f"{layer.error:.1%}",
        " → ".join(map(count, layer.macs)),
        " → ".join(f"{ms:.3g}" for ms in layer.latency_ms or ()),
    )


def by_reason(parts: Iterable[LayerReport | WidthReport]) -> dict[str, list[str]]:
    """The names of those that have one."""
    names: dict[str, list[str]] = {}
    for part in parts:
        if part.reason:
            names.setdefault(part.reason, []).append(part.name)
    return names


def left_alone(report: Report) -> dict[str, list[str]]:
    return by_reason(layer for layer in report.layers if not layer.narrowed_to)


def changed_layers(report: Report) -> list[LayerReport]:
    return [layer for layer in report.layers if layer.method or layer.narrowed_to]


def width_rows(report: Report) -> list[Row]:
    return [(w.name, w.kind or "", f"{w.units} → {w.keep}") for w in report.widths if w.keep]


def whole_widths(report: Report) -> dict[str, list[str]]:
    return by_reason(width for width in report.widths if width.reason != DROPPED)


def _step_fact(entry: Mapping[str, Any]) -> tuple[str, str] | None:
    match entry:
        case {"step": "drop", "blocks": blocks}:
            return "Dropped", f"the blocks that end in {', '.join(blocks)}"
        case {"step": "downscale", "size": size, "original": original}:
            return "Resolution", f"{sizes(size)} inside, for an input of {sizes(original)}"
        case {"step": "merge_tokens", "merged_tokens": merged}:
            return "Merged", f"up to {merged} tokens a block, on average"
        case {"step": "code_tables", "tables": tables}:
            return "Coded", ", ".join(
                f"{t['name']}, {t['values_per_byte']} values a byte" for t in tables
            )
        case {"step": "rewrite", "rewrites": names}:
            return "Rewritten", ", ".join(names)
    return None


def facts(report: Report, in_detail: bool = True) -> list[tuple[str, str]]:
    samples = report.after.score.samples
    judged_on = f"on its {samples} samples" if samples else "as one number"
    listed = [
        ("Task", report.task and f"{report.task.name} ({report.task.reason})"),
        ("Fitted on", report.fitted_on),
        ("Judged by", report.judged_by and f"{report.judged_by}, {judged_on}"),
        ("Output error on" if report.judged_by else "Scored on", report.scored_on),
        *((f"Set {n}", each.scored_on) for n, each in enumerate(report.other_sets, start=2)),
        ("Recipe", ", ".join(entry["step"].replace("_", " ") for entry in report.recipe)),
        *(_details(report) if in_detail else ()),
        ("Stopped", f"after {report.seconds:.0f} s; {report.stop}"),
    ]
    return [(name, fact) for name, fact in listed if fact]


def _details(report: Report) -> Iterator[tuple[str, str]]:
    yield from filter(None, map(_step_fact, report.recipe))
    if report.not_downscaled:
        yield "Resolution", f"kept, since {report.not_downscaled}"
    if report.not_merged:
        yield "Tokens", f"not merged, since {report.not_merged}"
    if report.quantized:
        spared = ", ".join(report.float_layers)
        yield "In INT8", "all layers that can be" + (spared and f", but for {spared}")
    yield "Timed on", report.machine.get("gpu", report.machine["cpu"])
