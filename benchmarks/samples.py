"""Inputs for the models that do not take photos. The text is Python's own help pages."""

import json
import re
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
from huggingface_hub import hf_hub_download

MINILM = "Xenova/all-MiniLM-L6-v2"
_WORDS = re.findall(r"[A-Za-z][a-z']*[,.]?", " ".join(dict.fromkeys(topics.values())))


def minilm(out, count=1000, length=48):
    """The model, and a file of passages of equal length, in whole-word tokens."""
    tokenizer = Path(hf_hub_download(MINILM, "tokenizer.json")).read_text(encoding="utf-8")
    vocabulary = json.loads(tokenizer)["model"]["vocab"]
    words = re.findall(r"[a-z]+|[,.]", " ".join(_WORDS).lower())
    tokens = [vocabulary[word] for word in words if word in vocabulary]
    starts = np.linspace(0, len(tokens) - length, count).astype(int)
    first, last = vocabulary["[CLS]"], vocabulary["[SEP]"]
    ids = np.array([[first, *tokens[start : start + length - 2], last] for start in starts])
    out.mkdir(parents=True, exist_ok=True)
    np.savez(
        out / "passages.npz",
        input_ids=ids,
        attention_mask=np.ones_like(ids),
        token_type_ids=0 * ids,
    )
    return hf_hub_download(MINILM, "onnx/model.onnx"), out / "passages.npz"
