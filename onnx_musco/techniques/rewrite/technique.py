"""Exact rewrites as a technique. It offers all of them, and the search keeps the faster ones."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from onnx_musco.arrays import Feed
from onnx_musco.checkpoint import Checkpoint
from onnx_musco.errors import InputError
from onnx_musco.events import warn
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.network import Network
from onnx_musco.graph.records import (
    narrowed_layers,
    without_records,
)
from onnx_musco.inputs.agreement import agree
from onnx_musco.inputs.options import Options
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import RuntimeFailure, Session
from onnx_musco.techniques.entry import Entry
from onnx_musco.techniques.rewrite.editor import Editor, Rule
from onnx_musco.techniques.rewrite.focus import fold_slices
from onnx_musco.techniques.rewrite.heads import fix_targets, read_heads_in_place
from onnx_musco.techniques.rewrite.norms import keep_norm_apart
from onnx_musco.techniques.rewrite.padding import pad_channels
from onnx_musco.techniques.rewrite.pixels import (
    group_image_pixels,
    pad_grey_image,
    pair_narrow_pixels,
)
from onnx_musco.techniques.rewrite.softmax import average_bins, spell_out_softmax
from onnx_musco.techniques.rewrite.split import split_convolution
from onnx_musco.techniques.rewrite.swish import fold_scaling, join_hard_swish, scaling_as_norm
from onnx_musco.techniques.rewrite.taps import sum_taps
from onnx_musco.techniques.technique import Context, Draft, MeasuredTechnique, Step

logger = logging.getLogger(__name__)

REWRITES: dict[str, list[Rule]] = {
    "expectation": [average_bins],
    "softmax": [spell_out_softmax],
    "taps": [sum_taps],
    "padding": [pad_channels],
    "split": [split_convolution],
    "focus": [fold_slices],
    "stem": [fold_slices, group_image_pixels],
    "grey": [pad_grey_image],
    "pairs": [pair_narrow_pixels],
    "heads": [fix_targets, read_heads_in_place],
    "swish": [join_hard_swish],
    "scaling": [fold_scaling, scaling_as_norm],
    "norms": [keep_norm_apart],
}
"""The passes of each, in the order in which they are applied."""


@dataclass(frozen=True)
class Rewrite(Step):
    """Apply the rewrites of those `names` wherever they match, but not to the `spared` layers."""

    name, reduces = "rewrite", False
    names: tuple[str, ...]
    spared: tuple[str, ...] = ()

    @classmethod
    def read(cls, entry: Entry, given: Network) -> "Rewrite | None":
        names = entry.values.get("rewrites")
        if not (isinstance(names, list | tuple) and all(str(n) in REWRITES for n in names)):
            raise entry.wrong("rewrites", f"a list with some of {', '.join(REWRITES)}")
        return cls(tuple(name for name in REWRITES if name in names)) if names else None

    def fields(self) -> dict[str, Any]:
        """`spared` follows from the recipe's other steps."""
        return {"rewrites": list(self.names)}


class Rewriting(MeasuredTechnique[Rewrite]):
    step, reduce = Rewrite, "rewrites"

    def __init__(self, context: Context, planned: Sequence[Rewrite]) -> None:
        super().__init__(context, planned)
        options, by_speed = context.options, context.options.measure() == "latency"
        self.required, self._sample = bool(planned), context.reference.data.sample(0)
        self.levels = int(self.required or (by_speed and options.reduces(self.reduce)))

    @classmethod
    def refuse_early(cls, network: Network, options: Options) -> None:
        if options.asks_for(cls.reduce) and options.measure() != "latency":
            raise InputError("--reduce rewrites saves only time; use --target latency")

    def propose(self, level: int, draft: Draft) -> Rewrite:
        return self.planned[0] if self.planned else Rewrite(tuple(REWRITES))

    def apply(self, step: Rewrite, draft: Draft, checkpoint: Checkpoint) -> Draft:
        result = self.stand_in(step, draft)
        if result is draft or _agree(draft.finished, result.finished, self._sample):
            return result
        warn(f"the rewrites are left out ({', '.join(step.names)}): they changed the results")
        return draft

    def stand_in(self, step: Rewrite, draft: Draft) -> Draft:
        """The draft's `network` stays, since the report compares its layers with the original's."""
        network = rewritten(draft.finished, step, self._sample)
        return draft if network is draft.finished else replace(draft, converted=network)


def rewritten(network: Network, step: Rewrite, sample: Feed) -> Network:
    """The network itself, if nothing matches. Its chains stay recorded if all are spared."""
    result = network
    for rule in (rule for name in step.names for rule in REWRITES[name]):
        try:
            result = Editor(result, sample, step.spared).rewritten(rule)
        except (RuntimeFailure, LookupError) as error:  # Not every tensor has a shape to look up.
            logger.info("%s is left out: %r", rule.__name__, error)
    intact = result is network or set(trainable_layers(network)).issubset(step.spared)
    return result if intact else without_records(result)


def _agree(before: Network, after: Network, sample: Feed) -> bool:
    """On the rewritten tensors themselves: a TopK further on may turn on the last bit."""
    old = set(map(id, before.nodes))
    written = (name for node in after.nodes if id(node) not in old for name in node.output)
    names = [name for name in written if name in before.producers]
    try:
        wanted, got = (Session(n.computing(names), Device()).run(sample) for n in (before, after))
    except RuntimeFailure as error:
        logger.info("the rewritten model does not run: %s", error)
        return False
    return agree(before, sample, wanted, got)


def trainable_layers(network: Network) -> tuple[str, ...]:
    """The stages of chains and the narrowed layers, which `finetune` has to find again."""
    chains = (layer for layer in find_layers(network) if layer.chain)
    stages = (network.nodes[index].name for layer in chains for index in layer.nodes)
    return (*stages, *narrowed_layers(network))
