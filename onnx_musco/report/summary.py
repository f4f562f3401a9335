"""The report's figures in words, for the terminal and the page alike."""

from onnx_musco.report.model import LayerReport, Report
from onnx_musco.runtime.timing import Interval, fixed
from onnx_musco.tasks.task import Score

METRIC_NAMES = {
    "top1": "Top-1 accuracy",
    "agreement": "Agreement",
    "closeness": "Closeness",
    "custom": "Own metric",
}
TOTAL_HEADINGS = ("", "Before", "After", "Change")
LAYER_HEADINGS = ("Layer", "Shape", "Method", "Ranks", "Error", "MACs", "Time, ms")


def count(value: float) -> str:
    unit, name = next(
        ((u, n) for u, n in ((1e9, " G"), (1e6, " M"), (1e3, " k")) if value >= u), (1, "")
    )
    return f"{value / unit:.4g}{name}"


def sizes(shape: list[int] | None) -> str:
    return "×".join(map(str, shape or ()))


def with_interval(estimate: Interval, unit: str = "") -> str:
    value, low, high = map(fixed, (estimate.value, estimate.low, estimate.high))
    return f"{value}{unit}" + (f" ({low} to {high})" if estimate.low < estimate.high else "")


def score_text(score: Score) -> str:
    return f"{score.value.value:.4g}" if score.metric == "custom" else fixed(score.value.value)


def total_rows(report: Report) -> list[tuple[str, str, str, str]]:
    before, after = report.before, report.after

    def counted(name: str, old: int, new: int, unit: str = "") -> tuple[str, str, str, str]:
        return (
            name,
            count(old) + unit,
            count(new) + unit,
            f"{max(old, 1) / max(new, 1):.2f}× smaller",
        )

    latencies = (f"{totals.latency_ms:.3g} ms" for totals in (before, after))
    lost = with_interval(after.score.drop, " lost")
    return [
        counted("Parameters", before.parameters, after.parameters),
        counted("File size", before.file_bytes, after.file_bytes, "B"),
        counted("MACs", before.macs, after.macs),
        ("Latency", next(latencies), next(latencies), with_interval(report.speedup, "× the speed")),
        (METRIC_NAMES[after.score.metric], score_text(before.score), score_text(after.score), lost),
        ("Output error", "", f"{after.score.output_error:.2%}", ""),
    ]


def layer_row(layer: LayerReport) -> tuple[str, ...]:
    return (
        layer.name,
        sizes(layer.shape),
        layer.method or "",
        ", ".join(map(str, layer.ranks or ())),
        "" if layer.error is None else f"{layer.error:.1%}",
        " → ".join(map(count, layer.macs)),
        " → ".join(f"{ms:.3g}" for ms in layer.latency_ms or ()),
    )


def left_alone(report: Report) -> dict[str, list[str]]:
    """Layers' names by reason."""
    names: dict[str, list[str]] = {}
    for layer in report.layers:
        if layer.reason:
            names.setdefault(layer.reason, []).append(layer.name)
    return names


def facts(report: Report) -> list[tuple[str, str]]:
    setting = ", ".join(f"{key} {value}" for key, value in report.deployment.items())
    if report.deployment["provider"] != "cpu":
        setting += f", {report.node_share:.0%} of the nodes"
    return [
        ("Stopped", report.stop),
        ("Fitted on", report.fitted_on),
        ("Scored on", report.scored_on),
        ("Timed with", f"{setting}, on {report.machine.get('gpu', report.machine['cpu'])}"),
        ("Took", f"{report.seconds:.0f} s"),
    ]
