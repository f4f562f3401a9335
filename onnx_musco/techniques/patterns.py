"""The layers that the user named: by pattern, or in a plan."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

from onnx_musco.algebra.chain import Choice
from onnx_musco.errors import InputError
from onnx_musco.events import warn
from onnx_musco.graph.find import find_all
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network


class LayerPatterns:
    """Matches a layer by its node's name or its weight's, as they are in the user's file."""

    def __init__(self, given: Network) -> None:
        self._names = {
            each.name: {each.name, *([each.weight_name] if isinstance(each, Layer) else [])}
            for each in find_all(given)
        }

    def matching_any(self, patterns: str | Sequence[str], origin: str) -> set[str]:
        layers = set[str]()
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            matched = self._matching(pattern)
            if not matched:
                raise InputError(_no_match(origin, pattern))
            layers |= matched
        return layers

    def assign(self, entries: Mapping[str, Choice | None]) -> dict[str, Choice]:
        """Each layer's choice, from the entry that names it most exactly, or else the last."""
        matched = {pattern: self._matching(pattern) for pattern in entries}
        for pattern in (pattern for pattern, layers in matched.items() if not layers):
            message = _no_match('the plan\'s "name"', pattern)
            if entries[pattern] is not None:
                raise InputError(message)
            warn(message)
        plan = {}
        for layer, names in self._names.items():
            covering = [pattern for pattern in entries if layer in matched[pattern]]
            exact = [layer] if layer in entries else [name for name in covering if name in names]
            if not covering:
                continue
            *losers, winner = exact or covering
            for loser in losers:
                # An exception that follows its rule is meant; other overlaps may not be.
                if entries[loser] != entries[winner] and not matched[winner] < matched[loser]:
                    warn(
                        f"the plan's patterns {loser!r} and {winner!r} overlap, and the later "
                        "one is taken; give a layer's exact name to settle it"
                    )
            if choice := entries[winner]:
                plan[layer] = choice
        return plan

    def _matching(self, pattern: str) -> set[str]:
        if pattern in self._names:
            return {pattern}
        return {
            layer
            for layer, names in self._names.items()
            if any(name == pattern or fnmatchcase(name, pattern) for name in names)
        }


def _no_match(origin: str, pattern: str) -> str:
    return f"{origin} {pattern!r} matches no layer; `inspect` lists their names"
