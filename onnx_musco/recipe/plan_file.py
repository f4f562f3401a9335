"""`--plan`: a recipe that the user wrote, or that a report holds."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from onnx_musco.errors import InputError
from onnx_musco.events import warn
from onnx_musco.files import read_text
from onnx_musco.graph.network import Network
from onnx_musco.recipe.recipe import Recipe
from onnx_musco.techniques.entry import Entry, quoted, whole_number
from onnx_musco.techniques.factorize.step import Factorize
from onnx_musco.techniques.prune.technique import Prune
from onnx_musco.techniques.quantize.technique import Quantize
from onnx_musco.techniques.table import TECHNIQUES
from onnx_musco.techniques.technique import Step
from onnx_musco.techniques.tokens.technique import MergeTokens

FORMAT_VERSION = 3
_EXAMPLE = '{"layers": [{"name": "conv2", "method": "cp3", "ranks": [64]}]}'
# Versions 1 and 2 had no recipe, but these steps' fields at the top level, as a report still has.
_TOP_LEVEL: dict[type[Step], str] = {
    Prune: "widths",
    Factorize: "layers",
    MergeTokens: "merged_tokens",
    Quantize: "quantized",
}


def read_plan(plan: str | Path | Mapping[str, Any], given: Network) -> Recipe:
    """The plan's recipe, with its patterns matched to the layers of the user's model."""
    stored = Entry(plan, "the plan") if isinstance(plan, Mapping) else _parse(plan)
    version = whole_number(stored.values.get("format_version", 1))
    if version is None:
        raise stored.wrong("format_version", f"a whole number, now {FORMAT_VERSION}")
    if version > FORMAT_VERSION:
        raise InputError(
            f'{stored.where} has the newer "format_version" {version}; upgrade onnx-musco'
        )
    if "recipe" not in stored.values:
        return Recipe(
            tuple(step for kind in _TOP_LEVEL for step in _top_level(stored, kind, given))
        )
    recipe = read_recipe(stored, given)
    for kind, key in _TOP_LEVEL.items():
        # Programs edit a report's own fields before they replay it, and those edits must count.
        if key in stored.values and _differ(
            edited := _top_level(stored, kind, given), recipe, kind
        ):
            warn(f'"{key}" in {stored.where} differs from its "recipe", and is taken in its place')
            recipe = Recipe((*(s for s in recipe.steps if not isinstance(s, kind)), *edited))
    return recipe


def read_recipe(stored: Entry, given: Network) -> Recipe:
    kinds = {technique.step.name: technique.step for technique in TECHNIQUES}
    recipe = Recipe()
    for entry in stored.objects("recipe", '{"step": "quantize"}'):
        if (kind := kinds.get(str(entry.values.get("step")))) is None:
            raise entry.wrong("step", ", ".join(kinds))
        if step := kind.read(entry, given):
            if kind is not Factorize and recipe.all(kind):
                raise InputError(f'{stored.where} has the "step" {kind.name} twice; keep one')
            recipe = recipe.then(step)
    return recipe


def _top_level(stored: Entry, kind: type[Step], given: Network) -> list[Step]:
    step = None if kind is Quantize and not stored.flag("quantized") else kind.read(stored, given)
    return [step] if step else []


def _differ(top_level: list[Step], recipe: Recipe, kind: type[Step]) -> bool:
    if kind is not Factorize:
        return top_level != recipe.all(kind)
    first, second = (
        dict(chain for step in each.all(Factorize) for chain in step.chains)
        for each in (Recipe(tuple(top_level)), recipe)
    )
    return first != second


def _parse(path: object) -> Entry:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values = dict(pairs)
        for key, value in pairs:
            if value is not values[key] and value != values[key]:
                raise InputError(f"{path} has {quoted(key)} twice in one object; keep one")
        return values

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a plan must be a path, or a mapping like {_EXAMPLE}")
    try:
        stored = json.loads(read_text(Path(path)), object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON ({error}); write it like {_EXAMPLE}") from error
    if not isinstance(stored, dict):
        raise InputError(f'{path} is not an object with "layers"; write it like {_EXAMPLE}')
    return Entry(stored, str(path))
