"""Downscaling as a technique: its levels are the smaller sizes that the model's strides allow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from onnx_musco.arrays import shapes_of
from onnx_musco.checkpoint import Checkpoint
from onnx_musco.errors import InputError
from onnx_musco.graph.network import Network
from onnx_musco.inputs.options import Options
from onnx_musco.inputs.reference import Reference
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.session import RuntimeFailure
from onnx_musco.tasks.evidence import image_input
from onnx_musco.techniques.downscale.cells import NotScalable, Pair
from onnx_musco.techniques.downscale.rewrite import SMALLER_IMAGE
from onnx_musco.techniques.downscale.scaler import Scaler
from onnx_musco.techniques.entry import Entry, whole_number
from onnx_musco.techniques.technique import Context, Draft, MeasuredTechnique, Step

_SAMPLES = 12


@dataclass(frozen=True)
class Downscale(Step):
    """Work at `size` on an image of the size `original`, which a plan may leave out."""

    name = "downscale"
    size: Pair
    original: Pair | None = None

    @classmethod
    def read(cls, entry: Entry, given: Network) -> "Downscale":
        def pair(key: str) -> Pair:
            stored = entry.values.get(key)
            sides = stored if isinstance(stored, list | tuple) else [stored, stored]
            match [whole_number(side) for side in sides]:
                case [int(height), int(width)]:
                    return height, width
            raise entry.wrong(key, "a height and a width, like [384, 512]")

        return cls(pair("size"), pair("original") if entry.values.get("original") else None)


class Downscaling(MeasuredTechnique[Downscale]):
    step, reduce = Downscale, "resolution"

    def __init__(self, context: Context, planned: Sequence[Downscale]) -> None:
        super().__init__(context, planned)
        options = context.options
        self.required = bool(planned)
        asked, goal = planned or options.asks_for("resolution"), options.goal()
        if not (asked or (goal and goal.cut == math.inf and options.reduces("resolution"))):
            return
        try:
            if not asked:
                _require_default_use(context)
            self._scaler = _scaler_of(context.reference)
        except (NotScalable, RuntimeFailure) as refusal:
            if asked:
                way = 'its "downscale" step' if planned else "resolution from --reduce"
                raise InputError(
                    f"this model cannot be downscaled: {refusal}; drop {way}"
                ) from refusal
            self.reason = str(refusal) if image_input(context.reference.data.sample(0)) else None
            return
        sizes = self._scaler.sizes
        if planned and planned[0].size not in sizes:
            raise InputError(
                f'the plan has "size": {list(planned[0].size)}; '
                f"choose from {', '.join(str(list(size)) for size in sizes)}"
            )
        # It saves no parameters.
        self.levels = len(sizes) if not options.counts_weights() else 0

    @classmethod
    def refuse_early(cls, network: Network, options: Options) -> None:
        ranks = {len(value.type.tensor_type.shape.dim) for value in network.inputs}
        if options.asks_for(cls.reduce) and ranks.isdisjoint((0, 4)):
            raise InputError(
                "this model cannot be downscaled: it takes no image; drop resolution from --reduce"
            )

    def propose(self, level: int, draft: Draft) -> Downscale:
        size = self.planned[0].size if self.planned else self._scaler.sizes[level - 1]
        return Downscale(size, self._scaler.original)

    def apply(self, step: Downscale, draft: Draft, checkpoint: Checkpoint) -> Draft:
        try:
            return replace(draft, network=self._scaler.downscaled(draft.network, step.size))
        except NotScalable as refusal:
            raise RuntimeFailure(str(refusal)) from refusal


def teacher_for(student: Network, reference: Reference) -> Reference | None:
    """None unless the student is downscaled. A detector's candidates only line up with those of a
    teacher of its own size."""
    if SMALLER_IMAGE not in student.producers or SMALLER_IMAGE in reference.network.producers:
        return None
    sample = reference.data.sample(0)
    try:
        scaler = _scaler_of(reference)
        if not scaler.moves_candidates:
            return reference
        size = scaler.size_of(probe(student, sample)[SMALLER_IMAGE].shape)
        network = scaler.downscaled(reference.network, size)
    except NotScalable as refusal:
        raise InputError(
            f"the teacher cannot be downscaled as the model is: {refusal}; give the model's "
            "own original, and samples like those that it was compressed with"
        ) from refusal
    return replace(reference, network=network, tensors=probe(network, sample))


def _scaler_of(reference: Reference) -> Scaler:
    """It reads the first sample, and others of its shapes."""
    data = reference.data
    first, *others = map(data.sample, np.unique(np.linspace(0, len(data) - 1, _SAMPLES, dtype=int)))
    alike = (feed for feed in others if shapes_of(feed) == shapes_of(first))
    return Scaler(reference.network, reference.tensors, [first, *alike])


def _require_default_use(context: Context) -> None:
    if context.reference.sample_kind != "real":
        raise NotScalable("its harm shows only on real samples")
    if context.options.include or context.options.exclude:
        raise NotScalable("it would change the layers that are to be left alone")
    if context.reference.task.name == "restore":
        raise NotScalable("restoring an image needs all of its detail")
