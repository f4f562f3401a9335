"""`--plan`: methods and ranks that the user gives, or that an earlier report holds."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from onnx_musco.errors import InputError
from onnx_musco.factorize.chain import Choice
from onnx_musco.factorize.methods import DECOMPOSITIONS, DENSE, METHODS
from onnx_musco.files import read_text
from onnx_musco.graph.layer import Layer
from onnx_musco.planning.candidates import method_for, rank_limits

FORMAT_VERSION = 1
_EXAMPLE = '{"format_version": 1, "layers": [{"name": "conv2", "method": "cp3", "ranks": [64]}]}'


def read_plan(plan: str | Path | Mapping[str, Any]) -> dict[str, Choice]:
    """By name or pattern. Layers without a method are left out, unless they were refitted."""
    origin, stored = "the plan", plan
    if not isinstance(plan, Mapping):
        origin = str(plan)
        try:
            stored = json.loads(read_text(Path(plan)))
        except (ValueError, RecursionError) as error:
            raise InputError(f"{origin} is not JSON ({error}); write it like {_EXAMPLE}") from error
    entries = stored.get("layers") if isinstance(stored, Mapping) else None
    if not isinstance(stored, Mapping) or not isinstance(entries, list | tuple):
        raise InputError(f"{origin} has no list of layers; write it like {_EXAMPLE}")
    if stored.get("format_version", 1) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{origin} has format version {stored['format_version']!r}; upgrade onnx-musco"
        )
    choices = {}
    for entry in entries:
        if not (
            isinstance(entry, Mapping) and isinstance(entry.get("name"), str) and "method" in entry
        ):
            raise InputError(
                f"{origin} has a layer without name or method; write it like {_EXAMPLE}"
            )
        if entry["name"] in choices:
            raise InputError(f"{origin} lists {entry['name']!r} twice; keep one")
        if entry["method"] is not None:
            choices[entry["name"]] = _choice(entry, origin)
        elif entry.get("refitted"):
            choices[entry["name"]] = DENSE
    return choices


def _choice(entry: Mapping[str, Any], origin: str) -> Choice:
    method, ranks = entry["method"], entry.get("ranks")
    if method not in DECOMPOSITIONS:
        raise InputError(
            f"{origin} has the unknown method {method!r}; choose from {', '.join(DECOMPOSITIONS)}"
        )
    ranks = ranks if isinstance(ranks, list | tuple) else [ranks]
    count = len(METHODS[method].max_ranks((1, 1, 1)))
    if len(ranks) != count or not all(type(rank) is int and rank > 0 for rank in ranks):
        raise InputError(
            f"{origin} gives {entry['name']!r} the ranks {ranks}; {method} takes {count}, from 1"
        )
    return Choice(method, tuple(ranks))


def require_possible(layer: Layer, choice: Choice) -> None:
    if choice == DENSE:
        return
    method = method_for(layer, choice.method)
    if method != choice.method:
        raise InputError(
            f"the plan gives {layer.name!r} {choice.method}, but it can only take {method}"
        )
    limits = rank_limits(layer, method)
    if any(rank > limit for rank, limit in zip(choice.ranks, limits)):
        raise InputError(
            f"the plan gives {layer.name!r} the ranks {list(choice.ranks)}; "
            f"the most is {list(limits)}"
        )
