"""The user's files: which there are, and their text."""

import io
import json
import os
import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

from onnx_musco.errors import InputError
from onnx_musco.files import read_text, text_encoding

_LONGEST_LINE = 2**24
_UNDECODED = re.compile("[\udc80-\udcff]")


def visible_files(folder: Path) -> list[Path]:
    """All files below, without those that operating systems leave behind."""
    files, seen = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        repeated = (real := os.path.realpath(parent)) in seen
        seen.add(real)
        folders[:] = sorted(f for f in folders if not (repeated or f.startswith((".", "__MACOSX"))))
        files += [Path(parent, name) for name in names if not (repeated or name.startswith("."))]
    return sorted(files)


def absolute(path: Path) -> Path:
    """Without `..`, and with links left as they are."""
    return Path(os.path.normpath(path.absolute()))


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, is not valid JSON ({error.msg}); correct it"
        ) from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not readable JSON; export it again") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} holds a JSON {type(content).__name__}; it must hold an object")
    return content


def read_lines(path: Path) -> Iterator[str]:
    """With their endings. No more of the file is read than is asked for."""
    try:
        with path.open("rb") as file:
            encoding = text_encoding(file.peek(4))
            yield from _checked(io.TextIOWrapper(file, encoding, "surrogateescape"), path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from error


def _checked(text: io.TextIOWrapper, path: Path) -> Iterator[str]:
    with text:
        for number in count(1):
            try:
                line = text.readline(_LONGEST_LINE)
            except UnicodeError:
                line = "\udc80"
            if not line:
                return
            if len(line) == _LONGEST_LINE:
                raise InputError(f"{path}, line {number}, is too long; put each text on a line")
            line = line.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")
            if _UNDECODED.search(line):
                raise InputError(f"{path}, line {number}, is not Unicode text; save it as UTF-8")
            yield line
