"""The step that factorizes layers, and its entry in a plan."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from onnx_musco.algebra.chain import Choice
from onnx_musco.algebra.methods import DECOMPOSITIONS, DENSE, METHODS
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.network import Network
from onnx_musco.techniques.entry import Entry, whole_number
from onnx_musco.techniques.patterns import LayerPatterns
from onnx_musco.techniques.technique import Step

_EXAMPLE = '{"name": "conv2", "method": "cp3", "ranks": [64]}'


@dataclass(frozen=True)
class Factorize(Step):
    """One pass of the layer-by-layer fit: `chains` replace their layers, by name.

    `refitted` layers keep their size, and make up for the changes before them; None leaves open
    which. They follow from the chains, so they make no other recipe.
    """

    name = "factorize"
    chains: tuple[tuple[str, Choice], ...] = ()
    refitted: tuple[str, ...] | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, chains: Mapping[str, Choice], refitted: Iterable[str] | None = None) -> "Factorize":
        names = None if refitted is None else tuple(sorted(refitted))
        return cls(tuple(sorted(chains.items())), names)

    @property
    def layer_names(self) -> set[str]:
        return {*dict(self.chains), *(self.refitted or ())}

    @classmethod
    def read(cls, entry: Entry, given: Network) -> "Factorize | None":
        if "layers" not in entry.values:
            raise entry.wrong("layers", f"a list like [{_EXAMPLE}]")
        entries = entry.by_name("layers", "layer", _EXAMPLE)
        choices = LayerPatterns(given).assign({name: _choice(e) for name, e in entries.items()})
        present = {layer.name: layer.choice for layer in find_layers(given)}
        chains = {n: each for n, each in choices.items() if each not in (DENSE, present.get(n))}
        return cls.of(chains, choices.keys() - chains.keys()) if choices else None

    def fields(self) -> dict[str, Any]:
        chains = [{"name": n, "method": c.method, "ranks": list(c.ranks)} for n, c in self.chains]
        refits = [{"name": name, "method": None, "refitted": True} for name in self.refitted or ()]
        return {"layers": [*chains, *refits]}


def _choice(entry: Entry) -> Choice | None:
    if entry.values.get("method", "") is None:
        return DENSE if entry.flag("refitted") else None
    method = str(entry.values.get("method")).strip().lower()
    if method not in DECOMPOSITIONS:
        takes = f"{', '.join(DECOMPOSITIONS)}, or null to leave the layer as it is"
        raise entry.wrong("method", takes)
    given = entry.values.get("ranks")
    listed = given if isinstance(given, list | tuple) else [given]
    ranks = tuple(filter(None, map(whole_number, listed)))
    count = len(METHODS[method].max_ranks((1, 1, 1)))
    if not len(listed) == len(ranks) == count:
        amount = "one whole number" if count == 1 else f"{count} whole numbers"
        raise entry.wrong("ranks", f"{amount} from 1 for {method}, like {[64] * count}")
    return Choice(method, ranks)
