"""Models inside programs, compressed by their users' own commands and scored on fresh samples."""

from benchmarks.jobs import distilgpt2, minilm, rapidocr, reranker, whisper

ROWS = {
    "whisper": whisper.measure,
    "rapidocr": rapidocr.measure,
    "reranker": reranker.measure,
    "distilgpt2": distilgpt2.measure,
    "minilm": minilm.measure,
}
