"""Speed against loss for each model, ours beside each peer, as an SVG file."""

from html import escape

COLUMNS, WIDTH, HEIGHT, TOP = 4, 220, 200, 40
LEFT, RIGHT, ABOVE, BELOW = 38, 22, 32, 44
WAYS = {
    "ours": "onnx-musco",
    "int8": "ONNX Runtime's INT8",
    "smaller": "Smaller image",
    "nncf": "NNCF's INT8",
}
STYLE = (
    "text { font: 12px sans-serif; fill: #26323d } .title { font-weight: bold } "
    ".page { fill: white } .axis { stroke: #c5cdd5; fill: none } .ours { fill: #1668b8 } "
    ".int8 { fill: #e08a1e } .smaller { fill: #8d99a5 } .nncf { fill: #9a4fb0 }"
)


def picture(fastest, openvino):
    """The arguments are those tables' rows."""
    panels = [(row["title"], row["metric"], _points(row, "int8")) for row in fastest]
    panels += [(f"{r['title']}, OpenVINO", r["metric"], _points(r, "nncf")) for r in openvino]
    parts = [
        f"{_dot(way, 20 + 170 * place, 20)}{_text(32 + 170 * place, 24, name, 'start')}"
        for place, (way, name) in enumerate(WAYS.items())
        if any(way == point[0] for *_, points in panels for point in points)
    ]
    for place, panel in enumerate(panels):
        down, across = divmod(place, COLUMNS)
        shift = f"translate({across * WIDTH} {TOP + down * HEIGHT})"
        parts += [f'<g transform="{shift}">', *_panel(*panel), "</g>"]
    size = f'width="{COLUMNS * WIDTH}" height="{TOP + HEIGHT * -(-len(panels) // COLUMNS)}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size}><style>{STYLE}</style>'
    return "\n".join([opening, f'<rect class="page" {size}/>', *parts, "</svg>\n"])


def _points(row, peer):
    """Each way's loss and speed-up. Sizes that lose far too much would squeeze the rest."""
    sizes = [each for each in row.get("smaller", ()) if each["lost"] <= 2.5 * row["allowed"]]
    return [
        *(("smaller", each["lost"], each["speedup"]) for each in sizes),
        (peer, row["peer_lost"], row["peer_speedup"]),
        ("ours", row["lost"], row["speedup"]),
    ]


def _panel(title, metric, points):
    _, losses, speedups = zip(*points)
    least, most, fastest = min(0, *losses), 1.1 * max(0.1, *losses), 1.2 * max(1, *speedups)
    right, bottom = WIDTH - RIGHT, HEIGHT - BELOW

    def x(loss):
        return round(LEFT + (right - LEFT) * (loss - least) / (most - least))

    def y(speedup):
        return round(bottom - (bottom - ABOVE) * speedup / fastest)

    yield _text(WIDTH // 2, 20, title, kind="title")
    yield f'<path class="axis" d="M{LEFT} {ABOVE}V{bottom}H{right}M{LEFT} {y(1)}H{right}"/>'
    for speedup in range(1, int(fastest) + 1, 1 + int(fastest) // 6):
        yield _text(LEFT - 8, y(speedup) + 4, f"{speedup}×", "end")
    step = next(each for each in (0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 50) if most < 4 * each)
    for loss in (step * count for count in range(int(most / step) + 1)):
        yield _text(x(loss), bottom + 15, f"{loss:g}")
    yield _text((LEFT + right) // 2, bottom + 31, f"Lost: {metric}")
    # The small dots go on top, so that one which ties with ours still shows.
    for way, loss, speedup in reversed(points):
        yield _dot(way, x(loss), y(speedup))
    for _, loss, speedup in points[-2:]:
        yield _text(x(loss), y(speedup) - 9, f"{speedup:.1f}×")


def _dot(way, x, y):
    return f'<circle class="{way}" cx="{x}" cy="{y}" r="{3 if way == "smaller" else 5}"/>'


def _text(x, y, text, anchor="middle", kind="label"):
    return f'<text class="{kind}" x="{x}" y="{y}" text-anchor="{anchor}">{escape(text)}</text>'
