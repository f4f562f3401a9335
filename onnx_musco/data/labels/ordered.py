"""Classes or scores in a file of their own, a row for each sample, in the samples' order."""

from pathlib import Path

from onnx_musco.data.cells import CLASS_HEADINGS, SCORE_HEADINGS
from onnx_musco.data.dataset import Samples
from onnx_musco.data.sheet import read_sheet
from onnx_musco.data.stored import open_array
from onnx_musco.data.text.answers import Cells
from onnx_musco.data.text.corpus import MAX_ROWS
from onnx_musco.data.text.samples import TextSamples
from onnx_musco.errors import InputError


def ordered_cells(source: Samples, path: Path, scores: bool) -> Cells:
    count, partial = source.row_count(), False
    if isinstance(source, TextSamples):
        # The samples may be only the first of their file.
        count = len(source.corpus.entries)
        partial = source.corpus.partial and count == MAX_ROWS
    if path.suffix.lower() == ".npy":
        values = open_array(path)[...].ravel()
        cells = [(line, str(value)) for line, value in enumerate(values[: count + 1], start=1)]
    else:
        names = (*SCORE_HEADINGS, *CLASS_HEADINGS) if scores else CLASS_HEADINGS
        sheet = read_sheet(path, names, count + 1)
        if (column := sheet.find(names)) is None:
            columns = list(sheet.columns())
            column, *others = columns[1:] if columns[1:] and sheet.is_index(0) else columns or [0]
            if others and sheet.rows:
                raise InputError(
                    f"{path}, line {sheet.rows[0].line}, has several columns; "
                    f"head the right one {names[0]!r}"
                )
        cells = [(row.line, row.cell(column)) for row in sheet.rows]
    if len(cells) < count or (len(cells) > count and not partial):
        found = len(cells) if len(cells) < count else "more"
        raise InputError(
            f"{path} has {found} rows for {count} samples; give one for each, in order"
        )
    return cells[:count]
