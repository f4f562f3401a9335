"""The layers that the user named: by pattern, or in a plan."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from onnx_musco.errors import InputError
from onnx_musco.factorize.chain import Choice
from onnx_musco.graph.find import find_all
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.inputs.options import Options
from onnx_musco.planning.plan_file import read_plan


@dataclass(frozen=True)
class LayerRequest:
    """By layer name. `included` is None if every layer may be taken."""

    included: set[str] | None
    excluded: set[str]
    plan: dict[str, Choice]

    @staticmethod
    def of(options: Options, given: Network) -> "LayerRequest":
        matcher = _Matcher(given)
        included = matcher.matching_any(options.include, "--include") or None
        plan = {}
        if options.plan is not None:
            for pattern, choice in read_plan(options.plan).items():
                plan.update(dict.fromkeys(matcher.matching(pattern, "the plan's layer"), choice))
            included = plan.keys() & (included or plan.keys())
        return LayerRequest(included, matcher.matching_any(options.exclude, "--exclude"), plan)


class _Matcher:
    """Matches a layer by its node's name or its weight's, as they are in the user's file."""

    def __init__(self, given: Network) -> None:
        self._names = {
            each.name: {each.name, *([each.weight_name] if isinstance(each, Layer) else [])}
            for each in find_all(given)
        }

    def matching(self, pattern: str, origin: str) -> set[str]:
        if pattern in self._names:
            return {pattern}
        matched = {
            layer
            for layer, names in self._names.items()
            if any(name == pattern or fnmatchcase(name, pattern) for name in names)
        }
        if not matched:
            raise InputError(f"{origin} {pattern!r} matches no layer; `inspect` lists their names")
        return matched

    def matching_any(self, patterns: str | Sequence[str], origin: str) -> set[str]:
        listed = [patterns] if isinstance(patterns, str) else patterns
        return {name for pattern in listed for name in self.matching(pattern, origin)}
