"""The one definition of harm, for the budget's gradients, the rows' weights and fine-tuning."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from onnx_musco.autodiff.trainable import NotDifferentiable, trainable
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.network import Network
from onnx_musco.tasks.closeness import ChannelGroups
from onnx_musco.tasks.evidence import Evidence
from onnx_musco.tasks.nodes import Term
from onnx_musco.tasks.task import Task

_BESIDE_THE_TASK = 0.5
_NOT_CHOSEN = 0.2


@dataclass(frozen=True)
class Viewed:
    """A network in the form that gradient rules know, with the view's nodes at its end."""

    network: Network
    terms: Sequence[Term]


class View:
    """The task's own terms, and groups of channels for the ends that it does not explain."""

    def __init__(self, task: Task[Any], evidence: Evidence) -> None:
        self._task = task
        rest = [
            name
            for name in evidence.ends
            if name not in task.viewed and all(value.size for value in evidence.values[name])
        ]
        chosen = evidence.network.computing(evidence.outputs).producers
        parts = (
            ([name for name in rest if name in chosen], _BESIDE_THE_TASK if task.outputs else 1.0),
            ([name for name in rest if name not in chosen], _NOT_CHOSEN),
        )
        self._groups = [(ChannelGroups(evidence, names), w) for names, w in parts if names]

    def on(self, network: Network) -> Viewed:
        g = Builder(working := trainable(network), {})
        terms = [*self._task.view(g), *(t for part, w in self._groups for t in part.view(g, w))]
        # The names must be the same in the original and in every model that imitates it.
        terms = [
            Term(g.named(term.values, f"view/{i}"), g.named(term.weights, f"view/{i}/weights"))
            for i, term in enumerate(terms)
        ]
        names = [name for term in terms for name in (term.values, term.weights)]
        viewed = g.finish([*working.output_names, *names])
        known = {*viewed.producers, *viewed.weights, *(value.name for value in viewed.inputs), ""}
        added = g.nodes[len(working.nodes) :]
        read = {name for node in added for name in node.input if name in viewed.readers}
        if not terms or not read <= known:
            raise NotDifferentiable("no gradient leads from its outputs to a layer")
        return Viewed(viewed, terms)
