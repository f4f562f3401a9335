"""Text and speech recognizers that are trained by CTC, judged by their character error rate."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.data.dataset import Shown
from onnx_musco.errors import InputError
from onnx_musco.graph.builder import Builder
from onnx_musco.tasks.doubt import near_chance
from onnx_musco.tasks.evidence import Evidence
from onnx_musco.tasks.intervals import complement, ratio_drop, ratio_of
from onnx_musco.tasks.nodes import Term
from onnx_musco.tasks.tag import Tag
from onnx_musco.tasks.task import Allowance, Answer, Compared, Outputs, Rating, Task, Typical

_FEWEST_CHARACTERS = 8
_LEAST_BLANK_SHARE = 0.25
# A character is a spike. The events and phonemes that other models tag last for many frames.
_MOST_FRAMES_A_CHARACTER = 2.5
_LOWEST_SCORE = 20.0


class Ctc(Task[Compared]):
    name, label_kind = "ctc", "transcripts"
    default_limit = Allowance(without_labels=1.0, surely={"characters": 0.5})
    ruin = Allowance(without_labels=15.0, surely={"characters": 10.0})
    typical = Typical(0.1, 0.5, 1)

    def __init__(self, evidence: Evidence, frames: Tag) -> None:
        """`frames` reads the class of each frame, and gives the view."""
        self._frames, self.outputs = frames, frames.outputs
        self.alike, self.viewed = frames.alike, frames.viewed
        shape, self.label_shape = frames.scores.shape, (frames.scores.classes,)
        self._frames_first = shape[0] != shape[1] == evidence.data.rows_a_sample
        self._seen = [row for each in evidence.samples(*self.outputs) for row in self._rows(each)]
        counts = np.bincount(np.concatenate(self._seen), minlength=frames.scores.classes)
        self._blank = 0 if counts[0] >= counts[-1] else len(counts) - 1
        # PaddleOCR's dictionary, as RapidOCR stores it, lacks the blank and the space.
        stated = (evidence.network.metadata("character") or "").splitlines()
        unlisted = len(counts) - len(stated)
        self._alphabet = ["", *stated, " "] if stated and 0 < unlisted <= 2 else None
        self.reason = f"output {self.outputs[0]!r} has a character or a blank at each frame"

    @classmethod
    def recognize(cls, evidence: Evidence, forced: bool) -> "Ctc | None":
        takes_tokens = all(array.dtype.kind == "i" for array in evidence.feeds[0].values())
        has_frames = any(len(evidence.shape(name)) in (2, 3) for name in evidence.outputs)
        frames = has_frames and (forced or not takes_tokens) and Tag.recognize(evidence, True)
        if not frames or len(frames.scores.shape) != 3:
            return None
        task = cls(evidence, frames)
        has_classes = task._frames_first or Tag.recognize(evidence, False)
        return task if forced or task._alphabet or (has_classes and task._has_spikes()) else None

    def view(self, g: Builder) -> list[Term]:
        return self._frames.view(g)

    def read(self, outputs: Outputs) -> list[Array]:
        return list(map(self._decoded, self._rows(outputs)))

    def against_original(self, rows: Sequence[Compared]) -> Rating | None:
        changed = np.transpose([self._errors(row.before, row.after) for row in rows])
        if not changed[1].any():
            return None
        lost = ratio_drop(changed, changed * [[0], [1]])
        return Rating("characters_to_original", complement(lost), lost)

    def against_labels(self, rows: Sequence[Compared]) -> Rating | None:
        known = [row for row in rows if row.label is not None]
        before = np.transpose([self._errors(row.label, row.before) for row in known])
        if not (known and before[1].any()):
            return None
        after = np.transpose([self._errors(row.label, row.after) for row in known])
        score = 100 - ratio_of(before).value
        doubt = near_chance(score < _LOWEST_SCORE, f"{score:.1f}% of characters", "transcripts")
        value, drop = complement(ratio_of(after)), ratio_drop(after, before)
        return Rating("characters", value, drop, doubt=doubt)

    def harm(self, row: Compared) -> float:
        return self._errors(row.before, row.after)[0]

    def answer(self, outputs: Outputs, sample: Shown) -> Answer:
        return Answer(self._spelled(self.read(outputs)[0]), sample.picture)

    def _has_spikes(self) -> bool:
        characters = np.concatenate(list(map(self._decoded, self._seen)))
        is_blank = np.concatenate(self._seen) == self._blank
        return bool(
            len(set(characters)) >= _FEWEST_CHARACTERS
            and is_blank.mean() > _LEAST_BLANK_SHARE
            and np.sum(~is_blank) < _MOST_FRAMES_A_CHARACTER * len(characters)
        )

    def _rows(self, outputs: Outputs) -> Array:
        """The best class at each of (rows, frames)."""
        tags = np.maximum(self._frames.read(outputs), 0)
        return tags.T if self._frames_first else tags

    def _decoded(self, frames: Array) -> Array:
        """Greedy decoding: repeats merge, and then blanks go."""
        return np.asarray(frames[(np.diff(frames, prepend=-1) != 0) & (frames != self._blank)])

    def _spelled(self, classes: Array) -> str:
        if self._alphabet:
            return "".join(self._alphabet[each] for each in classes).strip()
        return " ".join(map(str, classes))

    def _errors(self, true: str | Array, found: Array) -> tuple[int, int]:
        """The number of edits, and the length of the text that they are counted from."""
        if not isinstance(true, str):
            true = true[true != self._blank]
            return edit_distance(true.tolist(), found.tolist()), len(true)
        if not self._alphabet:
            raise InputError(
                "the model's metadata lists no characters, so transcripts cannot be read as text; "
                "give --val-labels a .npy of class indices, padded with -1"
            )
        return edit_distance(true, self._spelled(found)), len(true)


def edit_distance(first: Sequence[Any], second: Sequence[Any]) -> int:
    """Levenshtein's, a row of the table at a time."""
    others, costs = np.array(list(second), object), np.arange(len(second) + 1)
    steps = costs
    for count, item in enumerate(first, start=1):
        costs = np.append(count, np.minimum(costs[1:] + 1, costs[:-1] + (others != item)))
        costs = np.minimum.accumulate(costs - steps) + steps
    return int(costs[-1])
