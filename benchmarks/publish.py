"""Keep results.json, and write the docs' tables and the README's picture from it.

A page asks for a table with two lines, `<!-- table: NAME -->` and `<!-- end -->`.
"""

import json
import re
import string

from benchmarks.layouts import LAYOUTS, METRICS, NEEDS, TITLES
from benchmarks.picture import picture
from benchmarks.sources import ROOT

RESULTS = ROOT / "benchmarks" / "results.json"
FORMAT_VERSION = 1
_MARKED = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def load(path):
    return json.loads(path.read_text("utf-8"))["rows"] if path.exists() else {}


def store(path, name, row):
    rounded = json.loads(json.dumps(row), parse_float=lambda text: round(float(text), 4))
    stored = {"format_version": FORMAT_VERSION, "rows": load(path) | {name: rounded}}
    path.write_text(json.dumps(stored, indent=1) + "\n", "utf-8")


def rewrite(results):
    for path, text in published(results).items():
        path.write_text(text, "utf-8")


def published(results):
    """What each file should hold."""

    def filled(match):
        return f"{match[1]}{table(match[2], results)}\n{match[3]}"

    pages = ROOT / "README.md", *(ROOT / "docs" / name for name in ("benchmarks.md", "guide.md"))
    texts = {page: _MARKED.sub(filled, page.read_text("utf-8")) for page in pages}
    drawn = picture(rows_of("fastest", results), rows_of("openvino", results))
    return texts | {ROOT / "docs" / "results.svg": drawn}


def rows_of(source, results):
    """In the order of `TITLES`, with what the layouts need beside the figures."""
    rows = []
    for key, row in results.items():
        table_name, _, name = key.partition("/")
        if table_name == source:
            model = row.get("model", name)
            rows.append(
                row | {"model": model, "title": TITLES[model], "metric": METRICS.get(model)}
            )
    return sorted(rows, key=lambda row: list(TITLES).index(row["model"]))


def table(name, results):
    source = next(source for source, layouts in LAYOUTS.items() if name in layouts)
    columns = LAYOUTS[source][name]
    rows = [row for row in rows_of(source, results) if name not in NEEDS or NEEDS[name] in row]
    if not rows:
        return f"Not measured: `make benchmark ONLY={source}` does that."
    text = _grid(columns, rows) if columns else _printed(*rows)
    return text if name in NEEDS else f"{text}\n\n{_origins(rows)}"


def _grid(columns, rows):
    headings, formats = zip(*columns)
    cells = ([_Cells().format(form, **row) for form in formats] for row in rows)
    lines = [headings, ["---"] * len(headings), *cells]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _printed(row):
    return "```text\n" + "\n".join(row["printed"]).strip("\n") + "\n```"


class _Cells(string.Formatter):
    def format(self, form, **row):
        """Empty where the figure is None."""
        fields = (field for _, field, *_ in self.parse(form) if field)
        is_empty = any(self.get_field(field, (), row)[0] is None for field in fields)
        return "" if is_empty else super().format(form, **row)

    def format_field(self, value, spec):
        if isinstance(value, list):
            return ", ".join(e if isinstance(e, str) else f"{e:.2f}" for e in value) or "None"
        return format(value, spec)


def _origins(rows):
    groups = {}
    for row in rows:
        groups.setdefault(_machine(row), []).append(row)
    lines = []
    for machine, own in groups.items():
        titles, commits = (dict.fromkeys(row[key] for row in own) for key in ("title", "commit"))
        subject = f"- {', '.join(titles)}:" if len(groups) > 1 else "Measured on"
        lines.append(f"{subject} {machine}; commit {', '.join(commits)}.")
    return "\n".join(lines)


def _machine(row):
    machine = row["machine"]
    cores = int(row.get("cores", machine["cores"]))
    return (
        f"{machine['cpu']}, {'with' if 'vnni' in machine['vector_units'] else 'without'} VNNI; "
        f"{cores} core{'s' * (cores > 1)}; ONNX Runtime {machine['onnxruntime']}"
    )
