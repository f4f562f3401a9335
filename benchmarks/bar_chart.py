"""Columns of labelled bars, as an SVG file of its own."""

from html import escape

NAMES_WIDTH, COLUMN_WIDTH, LONGEST_BAR, ROW_HEIGHT = 215, 230, 170, 26
STYLE = (
    "text { font: 13px sans-serif; fill: #26323d } .title { font-weight: bold } "
    "rect { fill: #a5b1bd } .marked { fill: #1668b8 } .page { fill: white }"
)


def bar_chart(names, columns, marked):
    """`columns` maps a title to a figure, like "2.5×", for each name. `marked` ones stand out."""
    baselines = [ROW_HEIGHT * (index + 2) for index in range(len(names))]
    parts = [f'<text x="12" y="{y}">{escape(name)}</text>' for name, y in zip(names, baselines)]
    for index, (title, figures) in enumerate(columns.items()):
        values = [float(figure.rstrip("×")) for figure in figures]
        left = NAMES_WIDTH + index * COLUMN_WIDTH
        parts.append(f'<text class="title" x="{left}" y="{ROW_HEIGHT}">{escape(title)}</text>')
        for name, y, value, figure in zip(names, baselines, values, figures, strict=True):
            length = round(LONGEST_BAR * max(value, 0) / max(values))
            kind = ' class="marked"' if name in marked else ""
            parts.append(f'<rect{kind} x="{left}" y="{y - 13}" width="{length}" height="17"/>')
            parts.append(f'<text x="{left + length + 6}" y="{y}">{figure}</text>')
    size = f'width="{NAMES_WIDTH + len(columns) * COLUMN_WIDTH}" height="{baselines[-1] + 16}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size}><style>{STYLE}</style>'
    return "\n".join([opening, f'<rect class="page" {size}/>', *parts, "</svg>\n"])
