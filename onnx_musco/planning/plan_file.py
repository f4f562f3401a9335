"""`--plan`: ranks, widths and tokens that the user gives, or that an earlier report holds."""

import json
import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from onnx_musco.algebra.chain import Choice
from onnx_musco.algebra.methods import DECOMPOSITIONS, DENSE, METHODS
from onnx_musco.errors import InputError
from onnx_musco.files import read_text
from onnx_musco.graph.layer import Layer
from onnx_musco.planning.candidates import method_for, rank_limits

FORMAT_VERSION = 2
_EXAMPLE = '{"format_version": 1, "layers": [{"name": "conv2", "method": "cp3", "ranks": [64]}]}'
_LONGEST_QUOTE = 60


@dataclass(frozen=True)
class GivenPlan:
    """`layers` is by name or pattern, in the plan's order; None leaves a layer as it is.

    `widths` has, by name, how many units stay. `merged_tokens` go in each block.
    """

    layers: dict[str, Choice | None]
    widths: dict[str, int]
    merged_tokens: int


def read_plan(plan: str | Path | Mapping[str, Any]) -> GivenPlan:
    origin, stored = ("the plan", plan) if isinstance(plan, Mapping) else (str(plan), _parse(plan))
    version = _whole_number(stored.get("format_version", 1))
    if version is None:
        raise _wrong(origin, stored, "format_version", f"a whole number, now {FORMAT_VERSION}")
    if version > FORMAT_VERSION:
        raise InputError(f'{origin} has the newer "format_version" {version}; upgrade onnx-musco')
    return GivenPlan(_layers(stored, origin), _widths(stored, origin), _merged(stored, origin))


def _layers(stored: Mapping[str, Any], origin: str) -> dict[str, Choice | None]:
    if not isinstance(stored.get("layers"), list | tuple):
        raise _wrong(origin, stored, "layers", f"a list, as in {_EXAMPLE}")
    choices: dict[str, Choice | None] = {}
    for position, entry in enumerate(stored["layers"], start=1):
        where = f'entry {position} of "layers" in {origin}'
        if not isinstance(entry, Mapping):
            raise InputError(f"{where} is {_quoted(entry)}; write an object, as in {_EXAMPLE}")
        name = entry.get("name")
        if not isinstance(name, str):
            raise _wrong(where, entry, "name", "a layer's name or a pattern, in quotes")
        if name in choices:
            raise InputError(f'{origin} has the "name" {name!r} twice; keep one')
        choices[name] = _choice(entry, f"layer {name!r} in {origin}")
    return choices


def _widths(stored: Mapping[str, Any], origin: str) -> dict[str, int]:
    entries, example = stored.get("widths", []), '[{"name": "fc1", "keep": 512}]'
    if not (isinstance(entries, list | tuple) and all(isinstance(e, Mapping) for e in entries)):
        raise _wrong(origin, stored, "widths", f"a list like {example}")
    widths: dict[str, int] = {}
    for entry in entries:
        if not isinstance(name := entry.get("name"), str):
            raise _wrong(f'an entry of "widths" in {origin}', entry, "name", "a width's name")
        if name in widths:
            raise InputError(f"{origin} has the width {name!r} twice; keep one")
        if keep := _whole_number(entry.get("keep")):
            widths[name] = keep
        elif entry.get("keep", 0) is not None:
            takes = "a whole number from 1, or null to leave the width as it is"
            raise _wrong(f"width {name!r} in {origin}", entry, "keep", takes)
    return widths


def _merged(stored: Mapping[str, Any], origin: str) -> int:
    count = _whole_number(given := stored.get("merged_tokens"))
    if count is None and given not in (None, 0):
        raise _wrong(origin, stored, "merged_tokens", "a whole number from 0")
    return count or 0


def _parse(path: object) -> Mapping[str, Any]:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values = dict(pairs)
        for key, value in pairs:
            if value is not values[key] and value != values[key]:
                raise InputError(f"{path} has {_quoted(key)} twice in one object; keep one")
        return values

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a plan must be a path, or a mapping like {_EXAMPLE}")
    try:
        stored = json.loads(read_text(Path(path)), object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON ({error}); write it like {_EXAMPLE}") from error
    if not isinstance(stored, dict):
        raise InputError(f'{path} is not an object with "layers"; write it like {_EXAMPLE}')
    return stored


def _choice(entry: Mapping[str, Any], where: str) -> Choice | None:
    if "method" in entry and entry["method"] is None:
        if entry.get("refitted") not in (None, True, False):
            raise _wrong(where, entry, "refitted", "true or false")
        return DENSE if entry.get("refitted") else None
    method = str(entry.get("method")).strip().lower()
    if method not in DECOMPOSITIONS:
        takes = f"{', '.join(DECOMPOSITIONS)}, or null to leave the layer as it is"
        raise _wrong(where, entry, "method", takes)
    given = entry.get("ranks")
    listed = given if isinstance(given, list | tuple) else [given]
    ranks = tuple(filter(None, map(_whole_number, listed)))
    count = len(METHODS[method].max_ranks((1, 1, 1)))
    if not len(listed) == len(ranks) == count:
        amount = "one whole number" if count == 1 else f"{count} whole numbers"
        raise _wrong(where, entry, "ranks", f"{amount} from 1 for {method}, like {[64] * count}")
    return Choice(method, ranks)


def _whole_number(value: object) -> int | None:
    """From 1, in any spelling: 32, 32.0, 3.2e1 or "32"."""
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return int(number) if number.is_integer() and number >= 1 else None


def _wrong(where: str, values: Mapping[str, Any], key: str, takes: str) -> InputError:
    if key in values:
        return InputError(f'{where} has "{key}": {_quoted(values[key])}; it takes {takes}')
    others = f", only {_quoted(list(values))}" if values else ""
    return InputError(f'{where} has no "{key}"{others}; "{key}" takes {takes}')


def _quoted(value: object) -> str:
    text = json.dumps(value, default=str, skipkeys=True)
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."


def require_possible(layer: Layer, choice: Choice) -> None:
    if choice == DENSE:
        return
    method = method_for(layer, choice.method)
    if method != choice.method:
        raise InputError(
            f'the plan gives {layer.name!r} the "method" {choice.method}, '
            f"but it can only take {method}"
        )
    limits = rank_limits(layer, method)
    if any(rank > limit for rank, limit in zip(choice.ranks, limits)):
        raise InputError(
            f'the plan gives {layer.name!r} the "ranks" {list(choice.ranks)}; '
            f"the most is {list(limits)}"
        )
