"""Measure rows of docs/benchmarks.md, store them in results.json, and rewrite the docs."""

import argparse
import datetime
import importlib
import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks import publish, sources
from benchmarks.layouts import LAYOUTS
from onnx_musco.runtime.machine import describe_machine
from onnx_musco.runtime.providers import Device


def all_rows():
    return {
        f"{table}/{name}": measure
        for table in LAYOUTS
        for name, measure in importlib.import_module(f"benchmarks.tables.{table}").ROWS.items()
    }


def chosen(rows, words):
    """A word is a table, a row's name in any table, or both as `table/name`."""
    picked = {word: [row for row in rows if word in (row, *row.split("/"))] for word in words}
    if unknown := [word for word, found in picked.items() if not found]:
        sys.exit(f"no row is named {unknown[0]!r}; choose from {', '.join(rows)}")
    return list(dict.fromkeys(row for found in picked.values() for row in found)) or list(rows)


def commit():
    """The results and the pages that show them are no change to what is measured."""
    git = partial(subprocess.run, cwd=sources.ROOT, capture_output=True, text=True)
    changes = git(["git", "status", "--porcelain", "--", "*.py"]).stdout
    head = git(["git", "rev-parse", "--short", "HEAD"]).stdout.strip()
    return f"{head}, changed" if changes else head or "unknown"


def provenance():
    return {
        "commit": commit(),
        "date": datetime.date.today().isoformat(),
        "machine": describe_machine(Device()),
    }


def main(argv=None):
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("only", nargs="*", help="such as minilm, fastest or fastest/minilm")
    parser.add_argument("--inputs", type=Path, nargs="*", default=[], help="folders to look in")
    parser.add_argument("--results", type=Path, default=publish.RESULTS)
    parser.add_argument("--list", action="store_true", help="show the rows and their inputs' homes")
    parser.add_argument("--publish", action="store_true", help="only rewrite the docs")
    arguments = parser.parse_args(argv)
    if arguments.publish:
        return publish.rewrite(publish.load(arguments.results))
    rows = all_rows()
    names = chosen(rows, arguments.only)
    if arguments.list:
        return print(*names, "", *map(sources.described, sources.SOURCES), sep="\n")
    sources.FOLDERS[:0] = (folder.absolute() for folder in arguments.inputs)
    measured, origin = 0, provenance()
    for name in names:
        print(f"{name}: measuring", flush=True)
        try:
            figures = rows[name]()
        except sources.Unavailable as reason:
            print(f"{name}: skipped. {reason}", flush=True)
            continue
        publish.store(arguments.results, name, origin | figures)
        print(f"{name}: {figures}", flush=True)
        measured += 1
    if measured and arguments.results == publish.RESULTS:
        publish.rewrite(publish.load(publish.RESULTS))
    print(f"Measured {measured} of {len(names)} rows, into {arguments.results}.")


if __name__ == "__main__":
    main()
