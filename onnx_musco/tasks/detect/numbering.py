"""Which of a detector's classes each id in a file of labels stands for."""

from collections.abc import Iterable, Mapping, Sequence

from onnx_musco.data.cells import ClassIndex
from onnx_musco.data.truth import ClassIds

Numbering = Mapping[int, int]
_COCO_IDS = [i for i in range(1, 91) if i not in (12, 26, 29, 30, 45, 66, 68, 69, 71, 83)]


def numberings(labels: ClassIds, names: ClassIndex, count: int) -> list[Numbering]:
    """Those that give every box a class, the likeliest first. `count` is 0 if it is not known."""
    found = {i: names.find(name) for i, name in labels.names.items() if name != str(i)}
    named = {i: index for i, index in found.items() if index is not None and i in labels.used}
    if named.keys() == labels.used:
        return [named]
    # A few names may be synonyms. If most are unknown, the labels are of other things.
    if 0 < 2 * sum(index is not None for index in found.values()) < len(found):
        return []
    return [
        each
        for each in _usual(sorted(labels.names), labels, count)
        if labels.used <= each.keys() and named.items() <= each.items()
    ]


def _usual(listed: Sequence[int], labels: ClassIds, count: int) -> Iterable[dict[int, int]]:
    """Ids have gaps, which some models keep and most close, and 0 may be the background."""
    as_they_are = {i: i for i in labels.used if i >= 0 and (i < count or not count)}
    if labels.are_indices:
        coco = dict(enumerate(_COCO_IDS))
        shifted = {i: i + 1 for i in labels.used if i + 1 < count or not count}
        if count in (91, 92):
            yield coco
        yield as_they_are
        if not count:
            yield coco
        if count in (0, len(listed) + 1):
            yield shifted
        return
    # Roboflow lists a parent of all categories first, which no box has.
    children = listed[1:] if listed and listed[0] not in labels.used else listed
    for ids in (listed, children, _COCO_IDS):
        if count in (0, len(ids)):
            yield {i: index for index, i in enumerate(ids)}
    yield as_they_are
    if count in (0, len(listed) + 1):
        yield {i: index for index, i in enumerate(listed, start=1)}
    yield {i: i - 1 for i in labels.used if i > 0 and (i <= count or not count)}
