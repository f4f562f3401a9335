"""The guide's first command, as it is written there, and what it prints."""

import os
import re
import shlex
import shutil
import subprocess
import sys

from benchmarks.harness import folder
from benchmarks.sources import ROOT, need


def measure():
    work = folder("first-run")
    for part in ("train", "dev"):
        _, _, without_header = need(f"text/stsb-{part}.csv").read_bytes().partition(b"\n")
        (work / f"stsb-en-{part}.csv").write_bytes(without_header)
    for file in ("model.onnx", "tokenizer.json"):
        shutil.copy(need("minilm") / file, work)
    guide = (ROOT / "docs/guide.md").read_text("utf-8").replace("\\\n", "")
    words = shlex.split(re.search(r"^python (-m onnx_musco compress .*)", guide, re.MULTILINE)[1])
    environment = os.environ | {"COLUMNS": "100"}
    printed = subprocess.check_output(
        [sys.executable, *words], cwd=work, env=environment, text=True
    )
    lines = printed.replace(f"{work.resolve()}/", "").splitlines()
    return {"printed": [line.rstrip() for line in lines]}


ROWS = {"minilm": measure}
