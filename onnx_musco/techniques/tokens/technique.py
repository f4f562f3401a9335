"""Token merging as a technique: its levels are the numbers of tokens that go in each block."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from onnx_musco.checkpoint import Checkpoint
from onnx_musco.errors import InputError
from onnx_musco.graph.network import Network
from onnx_musco.graph.records import without_records
from onnx_musco.inputs.options import Options
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.session import RuntimeFailure
from onnx_musco.tasks.evidence import image_input
from onnx_musco.techniques.entry import Entry, whole_number
from onnx_musco.techniques.technique import Context, Draft, MeasuredTechnique, Step
from onnx_musco.techniques.tokens.blocks import NO_ATTENTION
from onnx_musco.techniques.tokens.layout import NotMergeable
from onnx_musco.techniques.tokens.merge import most_merged, with_merged_tokens


@dataclass(frozen=True)
class MergeTokens(Step):
    name = "merge_tokens"
    count: int

    @classmethod
    def read(cls, entry: Entry, given: Network) -> "MergeTokens | None":
        if count := whole_number(stored := entry.values.get("merged_tokens")):
            return cls(count)
        if stored not in (None, 0):
            raise entry.wrong("merged_tokens", "a whole number from 0")
        return None

    def fields(self) -> dict[str, Any]:
        return {"merged_tokens": self.count}


class TokenMerging(MeasuredTechnique[MergeTokens]):
    step, reduce = MergeTokens, "tokens"

    def __init__(self, context: Context, planned: Sequence[MergeTokens]) -> None:
        super().__init__(context, planned)
        options, reference = context.options, context.reference
        asked = planned or options.asks_for("tokens")
        # Merging changes every layer, and its damage shows only on real samples.
        suits = reference.sample_kind == "real" and not (options.include or options.exclude)
        if not (asked or (suits and options.reduces("tokens"))) or options.counts_weights():
            return
        try:
            self.levels = most_merged(reference.network, reference.tensors)
        except (NotMergeable, RuntimeFailure) as refusal:
            if asked:
                raise _refusing(refusal) from refusal
            if image_input(reference.data.sample(0)) and str(refusal) != NO_ATTENTION:
                self.reason = str(refusal)
        if planned and planned[0].count > self.levels:
            raise InputError(
                f'the plan has "merged_tokens": {planned[0].count}; the most is {self.levels}'
            )
        self.required = bool(planned)

    @classmethod
    def refuse_early(cls, network: Network, options: Options) -> None:
        if options.asks_for(cls.reduce):
            if not any(node.op_type in ("Softmax", "Attention") for node in network.nodes):
                raise _refusing(NO_ATTENTION)
            if any(value.name == "input_ids" for value in network.inputs):
                raise _refusing("the tokens are those of a text")

    def propose(self, level: int, draft: Draft) -> MergeTokens:
        return self.planned[0] if self.planned else MergeTokens(level)

    def apply(self, step: MergeTokens, draft: Draft, checkpoint: Checkpoint) -> Draft:
        tensors = probe(draft.network, self.context.reference.data.sample(0))
        # A smaller image has fewer tokens to spare.
        try:
            count = min(step.count, most_merged(draft.network, tensors))
        except NotMergeable:
            return draft
        merged = with_merged_tokens(draft.network, tensors, count)
        # Merged tokens no longer line up with the original's, so its chains cannot be trained.
        return replace(draft, network=merged, converted=without_records(merged))


def _refusing(reason: object) -> InputError:
    return InputError(
        f"this model's tokens cannot be merged: {reason}; that needs a transformer over images "
        "or sound; use --reduce all"
    )
