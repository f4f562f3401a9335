"""The texts in a file, single or in pairs, and the cell that labels each."""

import json
import re
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from itertools import groupby, islice
from pathlib import Path
from typing import Any

from onnx_musco.data.cells import (
    CLASS_NAME_HEADINGS,
    INDEX_HEADINGS,
    LABEL_HEADINGS,
    SCORE_HEADINGS,
    counts_rows,
    heading,
    is_missing,
    is_number,
)
from onnx_musco.data.reading import filled_lines, read_lines
from onnx_musco.data.sheet import Row, Sheet, read_sheet
from onnx_musco.errors import InputError
from onnx_musco.events import warn

SUFFIXES = {".txt", ".csv", ".tsv", ".jsonl", ".ndjson", ".conll"}
MAX_ROWS = 20_000
# All in the spelling of `heading`.
_TAG_HEADINGS = ("nertags", "tags", "labels", "postags")
_SINGLES = (
    *("text", "sentence", "tokens", "content", "review", "document", "body", "commenttext"),
    *("comment", "tweet", "message", "utterance", "query", "question", "prompt", "passage"),
    *("input", "texts", "sentences", "words"),
)
_PAIRS = (
    *(
        (stem + first, stem + second)
        for stem in ("sentence", "text", "question", "sent", "s")
        for first, second in ("12", "ab")
    ),
    ("premise", "hypothesis"),
    ("text", "textpair"),
    ("anchor", "positive"),
    *(
        (first, second)
        for first in ("query", "question")
        for second in ("passage", "document", "sentence", "context", "answer", "positive", "text")
    ),
)
_HEADINGS = {*_SINGLES, *LABEL_HEADINGS, *SCORE_HEADINGS, *(n for pair in _PAIRS for n in pair)}
_TAG = re.compile(r"O|[BIESLU]-\S+")
_SNIFFED_LINES = 200


@dataclass(frozen=True)
class Entry:
    """One text or two. `tags`, if there are any, go with the words of the text.

    `label_name` spells the `label` out. `headings` are those of the texts' columns.
    """

    line: int
    texts: tuple[str, ...]
    label: str = ""
    score: str = ""
    label_name: str = ""
    _: KW_ONLY
    tags: tuple[str, ...] = ()
    headings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Corpus:
    """It is `partial` if the file goes on."""

    path: Path
    entries: list[Entry]
    partial: bool

    @property
    def paired(self) -> bool:
        return len(self.entries[0].texts) == 2

    @property
    def headings(self) -> tuple[str, ...]:
        """One for each text of a row. It is empty if the column has none."""
        return self.entries[0].headings or ("",) * len(self.entries[0].texts)


def read_corpus(path: Path) -> Corpus:
    entries = _entries(path, MAX_ROWS + 1)
    kept = [entry for entry in entries[:MAX_ROWS] if all(entry.texts)]
    if not kept:
        raise InputError(f"{path} has no text; give a file with a text on each line")
    if blank := [entry.line for entry in entries[:MAX_ROWS] if not all(entry.texts)]:
        warn(f"skipped {len(blank)} rows of {path} that lack a text, the first on line {blank[0]}")
    return Corpus(path, kept, len(entries) > MAX_ROWS)


def _entries(path: Path, limit: int) -> list[Entry]:
    suffix = path.suffix.lower()
    if suffix in (".jsonl", ".ndjson"):
        return _json_entries(path, limit)
    top = [text for _, text in islice(filled_lines(path), _SNIFFED_LINES)]
    if suffix == ".conll" or (suffix != ".csv" and _is_conll(top)):
        return list(islice(_tagged_sentences(path), limit))
    if suffix != ".txt":
        return _sheet_entries(read_sheet(path, _HEADINGS, limit))
    # An empty label leaves a tab at the line's edge, but so does an indented text.
    tabbed = [line.strip() for line in top if "\t" in line]
    if len(tabbed) > 0.9 * len(top) and _mostly(["\t" in line for line in tabbed]):
        return _sheet_entries(read_sheet(path, _HEADINGS, limit, ["\t"]))
    return [Entry(line, (text.strip(),)) for line, text in islice(filled_lines(path), limit)]


def _is_conll(lines: list[str]) -> bool:
    rows = [line.split() for line in lines]
    tagged = sum(len(row) > 1 and bool(_TAG.fullmatch(row[-1])) for row in rows)
    return tagged > 0.9 * len(rows)


def _tagged_sentences(path: Path) -> Iterator[Entry]:
    """A word first and its tag last on each line, and an empty line after each sentence."""
    lines = enumerate(map(str.split, read_lines(path)), start=1)
    for filled, group in groupby(lines, key=lambda each: bool(each[1])):
        rows = [(line, row) for line, row in group if filled and row[0] != "-DOCSTART-"]
        if short := [line for line, row in rows if len(row) < 2]:
            raise InputError(f"{path}, line {short[0]}, lacks a tag; write a word and then its tag")
        if rows:
            text = " ".join(row[0] for _, row in rows)
            yield Entry(rows[0][0], (text,), tags=tuple(row[-1] for _, row in rows))


def _json_entries(path: Path, limit: int) -> list[Entry]:
    lines = islice(filled_lines(path), limit)
    records = {line: _record(text, f"{path}, line {line}") for line, text in lines}
    headings = list(dict.fromkeys(key for record in records.values() for key in record))
    rows = [Row(line, [_cell(r.get(key)) for key in headings]) for line, r in records.items()]
    entries = []
    for entry, record in zip(_sheet_entries(Sheet(path, headings, rows)), records.values()):
        for key in entry.headings:
            if record.get(key) and not isinstance(record[key], str) and not _cell(record[key]):
                raise InputError(
                    f"{path}, line {entry.line}, has no text under {key!r}; give a string"
                )
        lists = (record.get(key) for key in _TAG_HEADINGS)
        tags = next((each for each in lists if isinstance(each, list)), None)
        if tags is not None and isinstance(record.get(entry.headings[0]), list):
            entry = replace(entry, label="", tags=tuple(map(_cell, tags)))
        entries.append(entry)
    return entries


def _record(text: str, place: str) -> dict[str, Any]:
    try:
        value = json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        value = error
    if isinstance(value, str):
        return {"text": value}
    if isinstance(value, list) and [type(each) for each in value[:2]] == [str, str]:
        return dict(zip(("text1", "text2", "label"), value))
    if not isinstance(value, dict):
        raise InputError(
            f'{place}, is not a JSON object; write one on each line, such as {{"text": "..."}}'
        )
    return {heading(key): each for key, each in value.items()}


def _cell(value: Any) -> str:
    if isinstance(value, list) and not any(isinstance(each, list | dict) for each in value):
        value = " ".join(map(str, value))
    if value is None or isinstance(value, list | dict):
        return ""
    # JSON can spell half a character, which no tokenizer takes.
    return str(value).encode(errors="replace").decode().strip()


def _sheet_entries(sheet: Sheet) -> list[Entry]:
    if not sheet.rows:
        return []
    path, texts = sheet.path, _text_columns(sheet)
    label, score = sheet.find(LABEL_HEADINGS), sheet.find(SCORE_HEADINGS)
    label = sheet.find(CLASS_NAME_HEADINGS) if label is None else label
    if sheet.headings:
        used = [sheet.headings[column] for column in (*texts, label, score) if column is not None]
        if repeated := [name for name in used if sheet.headings.count(name) > 1]:
            raise InputError(f"{path} has two columns headed {repeated[0]!r}; rename one")
        if label is None and score is None and (unused := _label_like(sheet, texts)):
            name = sheet.headings[unused[0]]
            warn(f"the column {name!r} of {path} is not used; head it 'label' if it holds labels")
    elif len(candidates := _label_like(sheet, texts)) > 1:
        warn(f"{path} counts as unlabelled: several columns could be labels; head one 'label'")
    elif candidates:
        label = candidates[0]
    answers = label, score, sheet.find(CLASS_NAME_HEADINGS)
    headings = tuple(sheet.title(i) or "" for i in texts)
    return [
        Entry(r.line, tuple(map(r.cell, texts)), *map(r.cell, answers), headings=headings)
        for r in sheet.rows
    ]


def _text_columns(sheet: Sheet) -> list[int]:
    """By their headings, or else those that hold sentences."""
    for names in (*_PAIRS, *((name,) for name in _SINGLES)):
        if set(names) <= set(sheet.headings):
            return list(map(sheet.headings.index, names))
    path, labels = sheet.path, (*LABEL_HEADINGS, *CLASS_NAME_HEADINGS, *SCORE_HEADINGS)
    columns = {i: cells for i, cells in sheet.columns().items() if sheet.title(i) not in labels}
    words = [index for index, cells in columns.items() if any(cells) and not _numeric(cells)]
    spaced = [index for index in words if _mostly([" " in cell for cell in columns[index]])]
    varied = [index for index in words if not _repetitive(columns[index])]
    found = [index for index in spaced if index in varied] or spaced or varied or words
    if len(found) not in (1, 2):
        raise InputError(
            f"{path}, line {sheet.rows[0].line}, has {len(found)} columns of text; "
            "name the one to read 'text', or a pair 'text1' and 'text2'"
        )
    if len(found) == 2 and not sheet.headings and len(columns) == 2 and path.suffix == ".csv":
        warn(f"{path} has no header, and is read as pairs of texts; name a file of lines .txt")
    return found


def _label_like(sheet: Sheet, texts: list[int]) -> list[int]:
    """Columns of numbers or of a few names, but not those that count the rows."""
    return [
        index
        for index, cells in sheet.columns().items()
        if index not in texts
        and any(cells)
        and (_numeric(cells) or _repetitive(cells))
        and not (len(cells) > 3 and counts_rows(cells))
        and sheet.title(index) not in INDEX_HEADINGS
    ]


def _numeric(cells: list[str]) -> bool:
    return _mostly([is_number(cell) for cell in cells if not is_missing(cell)])


def _repetitive(cells: list[str]) -> bool:
    return 2 * len(set(cells)) <= len(cells)


def _mostly(flags: list[bool]) -> bool:
    return 2 * sum(flags) > len(flags)
