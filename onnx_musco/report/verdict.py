"""A run in three sentences: how much faster, what was lost and how surely, and the file."""

from onnx_musco.report import summary
from onnx_musco.report.model import Report
from onnx_musco.runtime.timing import fixed
from onnx_musco.tasks.task import Score

_STAND_INS = {"generated": "generated images", "noise": "samples of random noise"}


def verdict(report: Report) -> dict[str, str]:
    if not report.changed:
        return {
            "Speed": f"unchanged, at {report.before.latency_ms:.3g} ms, {_setting(report)}.",
            "Loss": "none, since the model is unchanged.",
            "File": "none was written. The goal was not met.",
        }
    sets = [(report.before.score, report.after.score)]
    sets += [(each.before, each.after) for each in report.other_sets]
    losses = "; ".join(_loss(*scores, report) for scores in sets)
    return {
        "Speed": f"{_speed(report)}, {_setting(report)}.",
        "Loss": f"{losses}. {_certainty(report)}",
        "File": f"{_file(report)}.{_shortfall(report)}",
    }


def _speed(report: Report) -> str:
    gain = report.speedup
    times = f"({report.before.latency_ms:.3g} → {report.after.latency_ms:.3g} ms)"
    if gain.low > 1:
        return f"{gain.value:.2f}× faster {times}"
    if gain.high < 1:
        return f"{1 / gain.value:.2f}× slower {times}"
    return f"no measurable change {times}"


def _setting(report: Report) -> str:
    threads, provider = report.deployment["threads"], report.deployment["provider"]
    shapes = summary.shapes_text(report.timed_shapes)
    setting = f"on input {shapes} " * bool(shapes) + f"with {threads} thread{'s' * (threads > 1)}"
    if provider == "cpu":
        return setting
    return f"{setting} and {provider}, which takes {report.node_share:.0%} of the nodes"


def _loss(before: Score, after: Score, report: Report) -> str:
    lost = fixed(after.drop.value) if after.drop.value > 0 else "none"
    values = f"({summary.score_text(before)} → {summary.score_text(after)})"
    if after.metric == "custom":
        lost = f"{after.drop.value:.4g}" if after.drop.value > 0 else "none"
        on_samples = f", on {after.samples:,} samples" * bool(after.samples)
        return f"{lost} in your own metric {values}{on_samples}"
    name = summary.METRIC_NAMES[after.metric]
    if after.metric == "psnr_to_original":
        name, values = "PSNR, dB", "(by estimate)"
    labelled = "unlabelled" if after.metric in summary.UNLABELLED_METRIC_NAMES else "labelled"
    samples = f"{after.samples:,} {_STAND_INS.get(report.scored_kind, f'{labelled} samples')}"
    if after.metric == "spearman" and report.task and report.task.name == "embed":
        samples = f"{after.samples // 2:,} labelled pairs"
    return f"{lost} in {name} {values}, on {samples}"


def _certainty(report: Report) -> str:
    """What can be said of samples other than the scored ones."""
    score, promise = report.after.score, report.promise
    originals = report.before.score, *(each.before for each in report.other_sets)
    if any(each.doubt for each in originals):
        return "Nothing is promised, since the original scores near chance."
    if not score.samples:
        return "It has no interval, so nothing is promised for other samples."
    if report.scored_kind != "real" and not report.judged_by:
        return "Nothing is promised for real samples."
    if promise is None:
        interval = f"{fixed(score.drop.low)} to {fixed(score.drop.high)}"
        whose = "The first set's" if report.other_sets else "Its"
        return f"{whose} 95% interval is {interval}; only --max-drop promises a bound."
    limit, sure = f"--max-drop {report.max_drop:g}", f"{100 * promise.confidence:g}% confidence"
    if not promise.holds or promise.at_most is None:
        return (
            f"Nothing is promised: the estimate is within {limit}, but {sure} would take about "
            f"{promise.samples_needed:,} scored samples."
        )
    like = "any of these sets" if report.other_sets else "these"
    bound = fixed(max(promise.at_most, 0))
    return f"With {sure}, fresh samples like {like} lose at most {bound}, within {limit}."


def _shortfall(report: Report) -> str:
    if report.goal_met:
        return ""
    if report.max_drop is not None and not (report.promise and report.promise.holds):
        return " It is not sure to meet --max-drop."
    return " It does not meet --target."


def _file(report: Report) -> str:
    old, new = report.before.file_bytes, report.after.file_bytes
    where = " with ".join(filter(None, (report.output, report.weights_file))) or "none was written"
    return f"{where}, {summary.count(new)}B ({summary.size_change(old, new)})"
