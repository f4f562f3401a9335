"""What a model's makers state: its metadata, and the files beside it."""

import ast
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from onnx_musco.arrays import Feed
from onnx_musco.data.cells import ClassIndex
from onnx_musco.data.reading import absolute, read_json
from onnx_musco.errors import InputError, first_line
from onnx_musco.events import warn

FLAWS = (KeyError, IndexError, TypeError, ValueError, AttributeError, ArithmeticError)
"""What code raises when a parsed file has other keys or types than it should."""


@dataclass(frozen=True)
class ModelNotes:
    """`tokenizer` is the one that the user named. `runs` tries a feed on the model.

    `batch` is the size of the inputs' first axis, if that is fixed and is a batch axis.
    A run that `resumes_v2`, a checkpoint of that version, takes only what was read back then.
    """

    path: Path | None = None
    metadata: Mapping[str, str] = field(default_factory=dict)
    tokenizer: Path | None = None
    runs: Callable[[Feed], bool] = lambda feed: True
    batch: int = 1
    resumes_v2: bool = False

    def beside(self, name: str) -> Path | None:
        """In the model's folder or the one above, by the path as given: caches hold links."""
        folder = self.path and absolute(self.path).parent
        places = [folder, folder.parent] if folder else []
        if self.tokenizer:
            own = self.tokenizer if self.tokenizer.is_dir() else self.tokenizer.parent
            places.insert(0 if "token" in name else len(places), own)
        return next((place / name for place in places if (place / name).is_file()), None)

    @contextmanager
    def settings(self, name: str) -> Iterator[dict[str, Any]]:
        """The entries of that file, if it is there. Failures in the block are blamed on it."""
        unread = self.resumes_v2 and name not in ("preprocessor_config.json", "config.json")
        path = None if unread else self.beside(name)
        with blaming(path or name):
            yield without_nulls(read_json(path) if path else {})

    @cached_property
    def config(self) -> dict[str, Any]:
        """Hugging Face's config.json. Any program may have such a file, so it is never refused."""
        try:
            with self.settings("config.json") as config:
                return config
        except InputError as error:
            warn(f"the model's settings are not read: {error}")
            return {}

    @cached_property
    def class_names(self) -> dict[int, str]:
        config = self.config
        return (
            numbered_names(literal(self.metadata.get("names")))
            or numbered_names(config.get("id2label") or config.get("label_names"))
            or numbered_names(config.get("label2id"), by_name=True)
        )

    @cached_property
    def classes(self) -> ClassIndex:
        return ClassIndex(self.class_names)

    def unsupported(self, name: str, settings: Iterable[str], way_out: str) -> None:
        if listed := ", ".join(settings):
            warn(f"{self.beside(name)} states {listed}, which is not applied; {way_out}")


@contextmanager
def blaming(
    path: Path | str, problem: str = "is not understood", way_out: str = "correct or remove it"
) -> Iterator[None]:
    try:
        yield
    except FLAWS as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else first_line(error, 80)
        raise InputError(f"{path} {problem} ({cause}); {way_out}") from error


def without_nulls(entries: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if value is not None}


def literal(text: str | None) -> Any:
    """A value in Python's spelling, as Ultralytics writes them, or None."""
    with suppress(*FLAWS, SyntaxError, RecursionError, MemoryError):
        return ast.literal_eval(text or "")


def numbered_names(listed: Any, by_name: bool = False) -> dict[int, str]:
    """From a list of names, or a mapping from index to name or the reverse. Else it is empty."""
    with suppress(*FLAWS):
        pairs = enumerate(listed) if isinstance(listed, list | tuple) else listed.items()
        ordered = (pair[::-1] if by_name else pair for pair in pairs)
        return {int(i): str(name) for i, name in ordered if str(i).isdecimal() and name is not None}
    return {}
