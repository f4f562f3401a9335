"""RapidOCR's detector and recognizer, on rendered pages of Python's help."""

import re
import timeit
from functools import partial
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from benchmarks.harness import compress, folder
from benchmarks.jobs import MINUTES, judged_by, program, record
from benchmarks.sources import Unavailable, need_package

PAGES = {"fit": 24, "judge": 16, "test": 40}
# The recognizer's limit is from the score with the new detector, so the two add up.
MAX_DROPS = 0.1, 0.2
FONTS = (
    "DejaVuSans",
    "DejaVuSerif",
    "DejaVuSansCondensed",
    "DejaVuSerif-Italic",
    "DejaVuSans-Bold",
)
LINES = 14


def render(words, random):
    """A page, and its text."""
    ground, ink = (tuple(random.integers(*s, 3).tolist()) for s in ((200, 256), (0, 80)))
    page, lines = Image.new("RGB", (736, 736), ground), []
    for row in range(LINES):
        font = ImageFont.truetype(f"{random.choice(FONTS)}.ttf", random.uniform(16, 28))
        start, left = random.integers(len(words) - 12), random.uniform(20, 100)
        line = words[start : start + random.integers(2, 12)]
        while left + font.getlength(" ".join(line)) > page.width - 20:
            line.pop()
        lines.append(" ".join(line))
        ImageDraw.Draw(page).text((left, 24 + 50 * row), lines[-1], ink, font)
    return page, " ".join(lines)


def write_pages(work):
    """Each set has words of its own."""
    words = re.findall(r"[A-Za-z0-9][a-z0-9']*[,.]?", " ".join(dict.fromkeys(topics.values())))
    for seed, (name, count) in enumerate(PAGES.items()):
        own = words[seed * len(words) // 3 : (seed + 1) * len(words) // 3]
        random = np.random.default_rng(seed)
        pages, texts = zip(*(render(own, random) for _ in range(count)))
        (work / name).mkdir(exist_ok=True)
        for index, page in enumerate(pages):
            page.save(work / name / f"{index:03}.png")
        (work / f"{name}.txt").write_text("\n".join(texts))


def measure():
    """There is no peer: static INT8 ruins the recognizer, and dynamic INT8 is no faster."""
    need_package("rapidocr_onnxruntime")
    import rapidocr_onnxruntime

    from benchmarks.programs.read_pages import reader
    from benchmarks.programs.score_lines import errors

    shipped, work = Path(rapidocr_onnxruntime.__file__).with_name("models"), folder("rapidocr")
    originals = [shipped / f"ch_PP-OCRv4_{part}_infer.onnx" for part in ("det", "rec")]
    try:
        write_pages(work)
    except OSError as error:
        raise Unavailable(f"The pages need Debian's fonts-dejavu ({error}).") from error

    def reading(name, models):
        return program("read_pages.py", *models, work / name)

    calls, ours, runs = record(work / "calls", reading("fit", originals)), [*originals], []
    scoring = program("score_lines.py", "characters", work / "judge.txt", "{scores}")
    for index, (model, max_drop) in enumerate(zip(originals, MAX_DROPS)):
        ours[index] = "{model}"
        goal = judged_by(scoring + reading("judge", ours), max_drop, MINUTES / 2)
        runs.append(compress(model.stem, model, "--data", calls / model.stem, *goal))
        ours[index] = runs[-1].output

    readers, pages = [reader(*originals), reader(*ours)], sorted((work / "test").iterdir())[:8]
    times = np.array(
        [[min(timeit.repeat(partial(r, p), number=1, repeat=2)) for r in readers] for p in pages]
    )
    before, after = (
        errors("characters", (work / "test.txt").read_text(), reading("test", models)).mean()
        for models in (originals, ours)
    )
    sizes = [sum(model.stat().st_size for model in models) / 1e6 for models in (originals, ours)]
    return runs[0].facts | {
        "steps": [*dict.fromkeys(step for run in runs for step in run.facts["steps"])],
        "status": max(run.status for run in runs),
        "minutes": sum(run.minutes for run in runs),
        "speedups": [1, None, np.median(times[:, 0] / times[:, 1])],
        "scores": [before, None, after],
        "megabytes": [sizes[0], None, sizes[1]],
    }
