"""Which image a name in a label file stands for, and where such files are kept."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import cache
from itertools import takewhile
from pathlib import Path, PurePath

from onnx_musco.data.reading import absolute, visible_files
from onnx_musco.errors import InputError
from onnx_musco.events import warn

_SAMPLE_WORD = re.compile(
    r"(?<![a-z])(jpegimages|leftimg8bit|images?|imgs?|inputs?|noisy|blur|low|lr|lq)(?![a-z])", re.I
)
_LABEL_ENDING = re.compile(r"[_-](masks?|gt|seg|segmentation|labels?|target|clean|hr)$", re.I)
_INPUT_ENDING = re.compile(r"([_-](images?|img|input|noisy|lr|sat)|_?x[2348])$", re.I)


class ImageIndex:
    """A name may lack the suffix or leading folders, or have more folders in front."""

    def __init__(self, files: Sequence[Path]) -> None:
        self._paths = [_parts(str(absolute(file))) for file in files]
        self._shared = _agreeing(*(path[:-1] for path in self._paths))
        # By how loosely the name is spelled, that spelling, and the folder ("" for any).
        self._named: dict[tuple[int, str, str], list[int]] = defaultdict(list)
        for index, path in enumerate(self._paths):
            stem = PurePath(path[-1]).stem
            for looseness, key in enumerate((path[-1], stem, _loose(stem))):
                for folder in ("", *path[-2:-1]):
                    self._named[looseness, key, folder].append(index)
        self.find = cache(self._find)

    def _find(self, name: str) -> tuple[int, int] | None:
        """The image, and how closely the name fits it. None if there is none, or several."""
        *folders, last = _parts(name) or ("",)
        for looseness, key in enumerate((last, last, _loose(last))):
            beside = self._named.get((looseness, key, folders[-1])) if folders else None
            candidates = beside or self._named.get((looseness, key, ""), [])
            fits = [(self._depth(folders, index), index) for index in candidates]
            if fits := [fit for fit in fits if fit[0] >= 0]:
                depth, index = fits[0]
                return (index, 3 * depth - looseness) if len(fits) == 1 else self._best(fits)
        return None

    def assign(self, names: Sequence[str]) -> dict[int, list[int]]:
        """For each image that is named, the positions of the names that fit it best."""
        found: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        for position, name in enumerate(names):
            if match := self.find(name):
                found[match[0]][match[1]].append(position)
        return {image: by_fit[max(by_fit)] for image, by_fit in found.items()}

    def _best(self, fits: list[tuple[int, int]]) -> tuple[int, int] | None:
        """`a.png` is that of the top folder, if there are others below it."""
        ranked = sorted(
            (-depth, len(self._paths[index]) - self._shared - 1 > depth, index)
            for depth, index in fits
        )
        return None if ranked[0][:2] == ranked[1][:2] else (ranked[0][2], -3 * ranked[0][0])

    def _depth(self, folders: list[str], index: int) -> int:
        """How many folders agree. -1 if one differs that tells the images apart."""
        own = self._paths[index][:-1]
        depth = _agreeing(folders[::-1], own[::-1])
        return depth if depth >= min(len(folders), len(own) - self._shared) else -1


def _agreeing(*paths: Sequence[str]) -> int:
    """How many of their first parts are the same."""
    return len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*paths))))


def _parts(name: str) -> tuple[str, ...]:
    folded = unicodedata.normalize("NFKC", name).replace("\\", "/").casefold()
    return tuple(part for part in folded.split("/") if part not in ("", "."))


def _loose(stem: str) -> str:
    """Spreadsheets drop leading zeros, and data sets add `_mask` or `x4`."""
    stem = _INPUT_ENDING.sub("", _LABEL_ENDING.sub("", stem))
    return stem.lstrip("0") or "0" if stem.isdecimal() else stem


def sibling_names(name: str, words: Collection[str]) -> set[str]:
    """What the label folder beside the folder `name` may be called, in lower case."""
    names = {f"{name}{mark}{word}" for word in words for mark in "-_"}
    names |= {_SAMPLE_WORD.sub(word, name) for word in words}
    return {each.casefold() for each in names - {name}}


def companions(
    images: Sequence[Path], path: Path | None, words: Sequence[str], suffixes: Collection[str]
) -> dict[int, Path]:
    """Each image's label file: below `path`, or else in a folder named by one of the `words`."""
    if path is not None:
        if not path.is_dir():
            raise InputError(f"{path} is not a folder; give --val-labels the folder of {words[0]}")
        found = files_named_alike(images, path, visible_files(path), suffixes)
        if not found:
            raise InputError(
                f"{path} has no {words[0]} named like the images, such as {images[0].stem}; "
                "give --val-labels the folder that has"
            )
        return found
    by_folder = defaultdict(list)
    for index, image in enumerate(images):
        by_folder[absolute(image).parent].append(index)
    found = {}
    for folder, members in by_folder.items():
        for place in _mirrors(folder, words):
            files = sorted(file for file in place.iterdir() if not file.name.startswith("."))
            if named := files_named_alike([images[i] for i in members], place, files, suffixes):
                found |= {members[position]: file for position, file in named.items()}
                break
    return found


def files_named_alike(
    images: Sequence[Path], folder: Path, files: Sequence[Path], suffixes: Collection[str]
) -> dict[int, Path]:
    files = [file for file in files if file.suffix.lower() in suffixes]
    index = ImageIndex(images)
    names = [str(file.relative_to(folder).with_suffix("")) for file in files]
    found = {}
    for image, positions in index.assign(names).items():
        if len(positions) > 1:
            first, second = (files[position] for position in positions[:2])
            raise InputError(
                f"{first} and {second} both fit {images[image]}; "
                "give --val-labels a folder that has only one"
            )
        found[image] = files[positions[0]]
    # Images that differ only in their suffix share a label file.
    by_stem = {(file.parent.name, file.stem): file for file in files}
    stems = defaultdict(list)
    for position, image_file in enumerate(images):
        stems[image_file.with_suffix("")].append(position)
    for stem, twins in stems.items():
        shared = by_stem.get((stem.parent.name, stem.name)) or by_stem.get((folder.name, stem.name))
        if len(twins) > 1 and shared:
            found = dict.fromkeys(twins, shared) | found
    return found


def _mirrors(folder: Path, words: Sequence[str]) -> Iterator[Path]:
    """`labels/val` for `images/val`, and the like, nearest first."""
    for ancestor in (folder, *folder.parents)[:3]:
        try:
            siblings = {each.name.casefold(): each for each in ancestor.parent.iterdir()}
        except OSError:
            continue
        for word in words:
            for name in sorted(sibling_names(ancestor.name, [word]) & siblings.keys()):
                if (place := siblings[name] / folder.relative_to(ancestor)).is_dir():
                    yield place
    yield from (folder / word for word in words if (folder / word).is_dir())


def common_folder(files: Collection[Path]) -> Path:
    return Path(os.path.commonpath([absolute(file).parent for file in files]))


def warn_of_unlabelled(origin: Path, labelled: int, total: int) -> None:
    if labelled < total:
        warn(
            f"{origin} has no label for {total - labelled} of {total} images; scores leave them out"
        )
