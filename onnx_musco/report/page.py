"""The report as one HTML page that needs no network."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

from onnx_musco.report import summary
from onnx_musco.report.charts import Point, line_chart, paired_bar
from onnx_musco.report.model import Report
from onnx_musco.report.verdict import verdict
from onnx_musco.tasks.pictures import fitted
from onnx_musco.tasks.task import Answer

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d2733; background: #fff;
       max-width: 1000px; margin: 2em auto; padding: 0 1em }
h1, td, p, pre, figcaption { overflow-wrap: anywhere } th { white-space: nowrap }
.facts td:first-child { white-space: nowrap } .reasons td:first-child { width: 30% }
.pair { display: grid; grid-template-columns: 1fr 1fr; gap: 1em; max-width: 820px }
figure { margin: 0 0 1em } img { max-width: 100%; display: block }
figcaption, .sample { white-space: pre-wrap }
h1 { font-size: 1.5em; margin-bottom: .2em } h2 { font-size: 1.1em; margin: 1.6em 0 .4em }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25em .8em .25em 0; border-bottom: 1px solid #e2e7ed }
.layers td + td, .trials td { white-space: nowrap } .trials { font-size: .9em }
.beside { display: flex; gap: 1em } .beside img { width: 128px; align-self: start }
.limit { stroke: #b3261e; stroke-dasharray: 5 4 } .leader { stroke: #b3bec9 }
pre, .warning { padding: .6em .9em; border-radius: 6px; white-space: pre-wrap; background: #f2f5f8 }
.warning { background: #fff3d6 } .charts { display: flex; flex-wrap: wrap; gap: 0 2em }
.charts section { flex: 0 1 480px } svg { fill: #1668b8 }
svg text { font-size: 12px; fill: #4a5866 }
polyline, .range { fill: none; stroke: #1668b8; stroke-width: 1.5 } .range { opacity: .35 }
.marked { fill: #d9730d } .grid { stroke: #e2e7ed } .bar { width: 110px } .before { fill: #b3bec9 }
"""


def render(report: Report) -> str:
    title = escape(f"onnx-musco: {report.model}")
    body = [
        f"<h1>{title}</h1>",
        *(f"<p><b>{name}:</b> {escape(text)}</p>" for name, text in verdict(report).items()),
        *(f'<p class="warning">{escape(warning)}</p>' for warning in report.warnings),
        _section(
            "Before and after, with 95% intervals",
            _table(summary.TOTAL_HEADINGS, summary.total_rows(report)),
        ),
        f'<div class="charts">{_steps(report)}{_training(report)}</div>',
        _examples(report),
        _section("Narrowed widths", _table(summary.WIDTH_HEADINGS, summary.width_rows(report))),
        _layers(report),
        _reasons("Layers left alone", summary.left_alone(report)),
        _reasons("Widths left whole", summary.whole_widths(report)),
        _section("The run", _table((), [*summary.facts(report), *report.machine.items()], "facts")),
        _section("To repeat it", f"<pre>{escape(report.command)}</pre>"),
    ]
    policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body>{''.join(body)}</body></html>\n"
    )


class _Markup(str):
    """A cell that is HTML already. All others are escaped."""


def _section(title: str, content: str) -> str:
    return content and f"<section><h2>{title}</h2>{content}</section>"


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> str:
    """Nothing without rows."""
    head, body = "".join(f"<th>{heading}</th>" for heading in headings), ""
    for row in rows:
        cells = (cell if isinstance(cell, _Markup) else escape(cell) for cell in row)
        body += f"<tr>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
    return body and f'<table class="{kind}"><tr>{head}</tr>{body}</table>'


def _steps(report: Report) -> str:
    points = [Point(1.0, 0.0, "original")]
    for number, step in enumerate(report.steps, start=1):
        won, drop = summary.is_result(step, report), step.score.drop
        alone = step.quantized and not step.reduced
        label = f"{number}{', INT8 alone' * alone}{', the result' * won}"
        points.append(Point(step.speedup, drop.value, label, (drop.low, drop.high), won))
    lost = f"Lost in {summary.METRIC_NAMES[report.after.score.metric]}"
    chart = line_chart([[each] for each in points], "Speed-up", lost, report.max_drop)
    if report.max_drop is not None:
        chart += f"<p>The dashed line is the limit, --max-drop {report.max_drop:g}.</p>"
    table = _table(summary.TRIAL_HEADINGS, summary.trial_rows(report), "trials")
    return _section("Loss and speed of what was tried", chart + table)


def _training(report: Report) -> str:
    lines, done = [], 0
    for training in (each for step in report.steps for each in step.training):
        lines.append([Point(done + step, loss) for step, loss in training.curve])
        done += training.steps
    if not any(lines):
        return _section("Fine-tuning", "<p>None was done.</p>")
    return _section("Fine-tuning", line_chart(lines, "Updates", "Held-out loss"))


def _examples(report: Report) -> str:
    parts = [
        f'<p class="sample"><b>{example.rank.capitalize()}:</b> {escape(example.sample)}</p>'
        + _answers(example.before, example.after)
        for example in report.examples
    ]
    return _section("Samples, before and after", "".join(parts))


def _answers(before: Answer, after: Answer) -> str:
    """Where the answers are only words, the sample is shown once, and small."""
    sides = {"Before": before, "After": after}
    captions = [f"<b>{title}</b> {escape(answer.text)}" for title, answer in sides.items()]
    if before.picture is after.picture:
        caption = f"<figcaption>{'<br>'.join(captions)}</figcaption>"
        return f'<figure class="beside">{_image(before, "The sample")}{caption}</figure>'
    figures = (
        f"<figure>{_image(answer, title)}<figcaption>{caption}</figcaption></figure>"
        for (title, answer), caption in zip(sides.items(), captions)
    )
    return f'<div class="pair">{"".join(figures)}</div>'


def _image(answer: Answer, title: str) -> str:
    if not answer.picture:
        return ""
    fitted(answer.picture).save(encoded := io.BytesIO(), "JPEG", quality=92, subsampling=0)
    source = f"data:image/jpeg;base64,{base64.b64encode(encoded.getvalue()).decode()}"
    return f'<img alt="{title}" src="{source}">'


def _layers(report: Report) -> str:
    layers = summary.changed_layers(report)
    slowest = max((ms for layer in layers for ms in layer.latency_ms or ()), default=0)
    bars = (paired_bar(*each.latency_ms, slowest) if each.latency_ms else "" for each in layers)
    rows = [(*summary.layer_row(layer), _Markup(bar)) for layer, bar in zip(layers, bars)]
    return _section("Changed layers", _table((*summary.LAYER_HEADINGS, ""), rows, "layers"))


def _reasons(title: str, names_by_reason: dict[str, list[str]]) -> str:
    rows = [(reason, ", ".join(names)) for reason, names in names_by_reason.items()]
    return _section(title, _table(("Reason", "Names"), rows, "reasons"))
