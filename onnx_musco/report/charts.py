"""Small charts as inline SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

_WIDTH, _HEIGHT = 480, 280
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 460, 18, 232
_LETTER, _LINE, _GAP = 7, 14, 7
_Box = tuple[float, float, float, float]


@dataclass(frozen=True)
class Point:
    x: float
    y: float
    label: str = ""
    y_range: tuple[float, float] | None = None
    marked: bool = False


def _ticks(values: Sequence[float]) -> list[float]:
    low, high = min(values), max(values)
    span = (high - low) or abs(high) or 1.0
    power = 10 ** math.floor(math.log10(span / 4))
    step = next(size * power for size in (1, 2, 5, 10, 20) if span / (size * power) <= 5)
    first = math.floor(low / step)
    return [index * step for index in range(first, max(math.ceil(high / step), first + 1) + 1)]


def line_chart(
    lines: Sequence[Sequence[Point]], x_title: str, y_title: str, limit: float | None = None
) -> str:
    """`limit` is drawn as a dashed line across."""
    points = [point for line in lines for point in line]
    xs = _ticks([point.x for point in points])
    heights = [y for point in points for y in (point.y, *(point.y_range or ()))]
    ys = _ticks(heights if limit is None else [*heights, limit])

    def across(x: float) -> str:
        return f"{_LEFT + (x - xs[0]) / (xs[-1] - xs[0]) * (_RIGHT - _LEFT):.1f}"

    def down(y: float) -> str:
        return f"{_BOTTOM - (y - ys[0]) / (ys[-1] - ys[0]) * (_BOTTOM - _TOP):.1f}"

    parts = [
        f'<text x="{across(x)}" y="{_BOTTOM + 18}" text-anchor="middle">{x:.4g}</text>' for x in xs
    ]
    for y in ys:
        parts.append(f'<path class="grid" d="M{_LEFT} {down(y)}H{_RIGHT}"/>')
        parts.append(f'<text x="{_LEFT - 8}" y="{down(y)}" dy="4" text-anchor="end">{y:.4g}</text>')
    if limit is not None:
        parts.append(f'<path class="limit" d="M{_LEFT} {down(limit)}H{_RIGHT}"/>')
    for line in lines:
        parts.append(f'<polyline points="{" ".join(f"{across(p.x)},{down(p.y)}" for p in line)}"/>')
    for point in points:
        left, top = across(point.x), down(point.y)
        if point.y_range:
            low, high = map(down, point.y_range)
            parts.append(f'<path class="range" d="M{left} {low}V{high}"/>')
        look = 'class="marked" r="5.5"' if point.marked else 'r="3.5"'
        parts.append(f'<circle cx="{left}" cy="{top}" {look}/>')
    parts += _labels([(float(across(p.x)), float(down(p.y)), p.label) for p in points])
    middle, centre = f"{(_LEFT + _RIGHT) / 2} {_HEIGHT - 8}", f"13 {(_TOP + _BOTTOM) / 2}"
    for title, place in (
        (x_title, f"translate({middle})"),
        (y_title, f"translate({centre}) rotate(-90)"),
    ):
        parts.append(f'<text transform="{place}" text-anchor="middle">{escape(title)}</text>')
    label = escape(f"{y_title} against {x_title}")
    frame = f'viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{label}"'
    return f"<svg {frame}>{''.join(parts)}</svg>"


def _labels(points: Sequence[tuple[float, float, str]]) -> list[str]:
    """Each label at the nearest place beside its point that covers no point and no other label."""
    taken: list[_Box] = [(x - 4, y - 4, x + 4, y + 4) for x, y, _ in points]
    parts = []
    for x, y, label in (point for point in points if point[2]):
        width = _LETTER * len(label)
        rows = sorted(range(-len(points) - 1, len(points) + 1), key=lambda row: abs(row + 0.6))
        corners = ((left, y + _LINE * row) for row in rows for left in (x + _GAP, x - _GAP - width))
        boxes = [(left, top, left + width, top + _LINE) for left, top in corners]
        box = next((each for each in boxes if _is_free(each, taken)), boxes[0])
        taken.append(box)
        side, anchor = (box[0], "start") if box[0] > x else (box[2], "end")
        if not box[1] <= y <= box[3]:
            parts.append(f'<path class="leader" d="M{x} {y}L{side:.1f} {box[1] + _LINE / 2:.1f}"/>')
        place = f'x="{side:.1f}" y="{box[3] - 3:.1f}" text-anchor="{anchor}"'
        parts.append(f'<text class="label" {place}>{escape(label)}</text>')
    return parts


def _is_free(box: _Box, taken: Sequence[_Box]) -> bool:
    left, top, right, bottom = box
    inside = left >= _LEFT and right <= _WIDTH and top >= 0 and bottom <= _BOTTOM
    return inside and not any(
        left < r and a < right and top < b and t < bottom for a, t, r, b in taken
    )


def paired_bar(before: float, after: float, largest: float) -> str:
    old, new = (f'width="{100 * v / (largest or 1):.1f}" height="5"' for v in (before, after))
    bars = f'<rect class="before" {old}/><rect y="6" {new}/>'
    return f'<svg class="bar" viewBox="0 0 100 11" aria-hidden="true">{bars}</svg>'
