"""Real models, each with its samples and its own task's metric, computed without the product."""

import csv
import gzip
import shutil
from functools import cached_property, partial

import numpy as np
import tokenizers
from PIL import Image
from scipy.stats import spearmanr

from benchmarks import detectors
from benchmarks.harness import compress, folder, remembered
from benchmarks.sessions import session
from benchmarks.sources import ROOT, need


class Subject:
    """A `model`, the `samples` to fit on, and the `flags` that tell how to read them.

    `truth` and a model's `answers` have one entry for each scored sample, so any part of them can
    be `rated`, in points or dB. `feed()` is the input that models are timed on.
    """

    flags = ()
    # The scored samples that `judged` does not give to a run.
    fresh = slice(None)

    def compress(self, label, *flags):
        given = "--data", self.samples, *self.flags, *flags, "--threads", 1
        return compress(f"{self.name}-{label}", self.model, *given)

    def score(self, model, part=slice(None)):
        return float(self.rated(self.truth[part], self.kept_answers(model, part)))

    def lost(self, model, part=slice(None)):
        return self.score(self.model, part) - self.score(model, part)

    def kept_answers(self, model, part=slice(None)):
        name = self.name if part == slice(None) else f"{self.name}-fresh"
        return remembered(name, partial(self.answers, part=part), model)

    def judged(self):
        """Flags with labelled samples for a run to choose by."""
        return []

    def feed(self):
        return next(self.fitting_feeds())

    @cached_property
    def input_name(self):
        return session(self.model).get_inputs()[0].name

    @staticmethod
    def rated(labels, logits):
        return 100 * np.mean(np.argmax(logits, axis=1) == labels)


class Detector(Subject):
    rated = staticmethod(detectors.mean_precision)

    def __init__(self, file, detector, *flags):
        self.model, self.samples, self.flags = need(file), need("coco-train"), flags
        self._detector, self._images = detector, sorted(need("coco-val").iterdir())
        self.truth = detectors.yolo_labels(self._images, need("coco-val-labels"))

    def answers(self, model, part):
        return self._detector.detect(model, self._images[part])

    def fitting_feeds(self):
        paths = sorted(self.samples.iterdir())
        return ({self.input_name: self._detector.prepare(path)[0]} for path in paths)

    def judged(self):
        return ["--val-data", need("coco-more"), "--val-labels", need("coco-more.json")]


class Classifier(Subject):
    fresh = slice(1, None, 2)

    def __init__(self, file, mean, std, *flags):
        self.samples, scored = need("photos"), need("imagenet-val")
        self.model, self.flags = need(file), flags
        self._mean, self._std = np.float32(mean), np.float32(std)
        rows = csv.reader((scored / "labels.csv").read_text().splitlines()[1:])
        self._images, self.truth = zip(*((scored / name, int(label)) for name, label in rows))

    def _feed(self, path):
        image = Image.open(path).convert("RGB").resize((224, 224), Image.Resampling.BILINEAR)
        pixels = (np.float32(image) / 255 - self._mean) / self._std
        return {self.input_name: pixels.transpose(2, 0, 1)[None]}

    def answers(self, model, part):
        running = session(model)
        return [running.run(None, self._feed(path))[0][0] for path in self._images[part]]

    def fitting_feeds(self):
        return map(self._feed, sorted(self.samples.iterdir())[::15])

    def judged(self):
        half, labelled = folder("imagenet-half"), [*zip(self._images, self.truth)][::2]
        for path, _ in labelled:
            if not (half / path.name).exists():
                shutil.copy(path, half)
        (half / "labels.csv").write_text("".join(f"{p.name},{label}\n" for p, label in labelled))
        return ["--val-data", half]


class Fashion(Subject):
    """The example, on all 10,000 test images."""

    model = ROOT / "models/fashion_cnn.onnx"
    samples = model.with_name("fashion_train.npz")

    def __init__(self):
        self._images, self.truth = (
            self.images("t10k"),
            self._read("t10k-labels-idx1", 8).astype(int),
        )

    @classmethod
    def images(cls, part):
        return cls._read(f"{part}-images-idx3", 16).reshape(-1, 1, 28, 28)

    @staticmethod
    def _read(name, header):
        packed = (need("fashion-mnist") / f"{name}-ubyte.gz").read_bytes()
        return np.frombuffer(gzip.decompress(packed), np.uint8, offset=header)

    def answers(self, model, part):
        running, batches = session(model), np.array_split(np.float32(self._images[part]), 500)
        return np.concatenate([running.run(None, {self.input_name: each})[0] for each in batches])

    def feed(self):
        return {self.input_name: np.float32(self._images[:1])}


class Text(Subject):
    fresh = slice(1, None, 2)

    def __init__(self, model, samples, scored):
        self.model, self.samples = need(model) / "model.onnx", need(samples)
        self._scored = need(scored)
        self._header, *self._lines = self._scored.read_text("utf-8").splitlines()
        self._inputs = [value.name for value in session(self.model).get_inputs()]
        tokenizer = tokenizers.Tokenizer.from_file(str(self.model.with_name("tokenizer.json")))
        self._tokenizer = tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer

    def tokens(self, text):
        encoding = self._tokenizer.encode(text)
        return [int(i) for i, real in zip(encoding.ids, encoding.attention_mask) if real]

    def _feed(self, ids):
        ids = np.array([ids], np.int64)
        arrays = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
        return {name: arrays[name] for name in self._inputs}

    def _run(self, running, text):
        return running.run(None, self._feed(self.tokens(text)))[0][0]

    def feed(self):
        ids = self.tokens("a plain sentence that is said again " * 8)
        return self._feed([*ids[:31], ids[-1]])

    def fitting_feeds(self):
        lines = self.samples.read_text("utf-8").splitlines()
        texts = [row[0] for row in csv.reader(lines)] if self.samples.suffix == ".csv" else lines
        return (self._feed(self.tokens(text)) for text in texts[:: len(texts) // 300 or 1])

    def judged(self):
        half = folder("text-halves") / self._scored.name
        half.write_text("\n".join([self._header, *self._lines[::2]]), "utf-8")
        return ["--val-data", half]


class Embedder(Text):
    @cached_property
    def truth(self):
        return [float(row[2]) for row in csv.reader(self._lines)]

    @staticmethod
    def rated(scores, cosines):
        return 100 * spearmanr(cosines, scores)[0]

    def answers(self, model, part):
        running, cosines = session(model), []
        for row in csv.reader(self._lines[part]):
            first, second = (self._run(running, text).mean(axis=0) for text in row[:2])
            cosines.append(first @ second / np.linalg.norm(first) / np.linalg.norm(second))
        return cosines


class Sentiment(Text):
    @cached_property
    def truth(self):
        return [int(line.split("\t")[1]) for line in self._lines]

    def answers(self, model, part):
        running = session(model)
        return [self._run(running, line.split("\t")[0]) for line in self._lines[part]]


class Denoiser(Subject):
    """It is fitted on 200 noisy crops of 64 pixels, and timed on an image of 256."""

    flags = ("--input-shape", "1x1x256x256")

    def __init__(self):
        self.truth = [self._grey(Image.open(path)) for path in sorted(need("set12").iterdir())]
        photos = (Image.open(p).resize((192, 192)) for p in sorted(need("photos").iterdir())[::10])
        crops = np.stack([self._grey(photo)[0, :, 64:128, 64:128] for photo in photos])
        self.model, self.samples = need("dncnn-25.onnx"), folder("dncnn") / "noisy.npy"
        np.save(self.samples, self._noisy(crops))

    @staticmethod
    def _grey(image):
        return np.float32(image.convert("L"))[None, None] / 255

    @staticmethod
    def _noisy(clean):
        return clean + np.float32(np.random.default_rng(0).normal(0, 25 / 255, clean.shape))

    @staticmethod
    def rated(clean, restored):
        errors = [np.mean(np.square(got.clip(0, 1) - true)) for true, got in zip(clean, restored)]
        return np.mean(-10 * np.log10(errors))

    def answers(self, model, part):
        running, noisy = session(model), map(self._noisy, self.truth[part])
        return [running.run(None, {self.input_name: each})[0] for each in noisy]

    def feed(self):
        return {self.input_name: self.truth[0]}

    def fitting_feeds(self):
        return ({self.input_name: crop[None]} for crop in np.load(self.samples))


_YOLOV8 = detectors.Detector(detectors.decode_yolov8, (640, 640), 0.7)
_YOLOX = detectors.Detector(detectors.decode_yolox, (416, 416), 0.65, 0, lambda rgb: rgb[..., ::-1])
_SUBJECTS = {
    "fashion": Fashion,
    "yolov8n": lambda: Detector("yolov8n.onnx", _YOLOV8),
    "yolox-nano": lambda: Detector(
        "yolox_nano.onnx", _YOLOX, "--resize", "letterbox", "--preprocess", "raw", "--bgr"
    ),
    "resnet18": lambda: Classifier("resnet18.onnx", (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
    "vit": lambda: Classifier("vit.onnx", 0.5, 0.5, "--preprocess", "signed"),
    "minilm": lambda: Embedder("minilm", "text/stsb-train.csv", "text/stsb-dev.csv"),
    "distilbert": lambda: Sentiment("distilbert", "text/sst2-train.txt", "text/sst2-dev.tsv"),
    "dncnn": Denoiser,
}


def subject_named(name):
    subject = _SUBJECTS[name]()
    subject.name = name
    return subject
