"""The headline command on a model, beside its peers.

Losses are on samples that the run never saw. Of a peer's settings, the fastest counts that loses no
more than is allowed on those very samples, which favours it.
"""

from benchmarks.harness import folder, headline
from benchmarks.peers import stock_int8
from benchmarks.sessions import speedups
from benchmarks.subjects import subject_named

# The run's `--max-drop`, which is on an upper bound, and the loss allowed on fresh samples.
LIMITS = {
    "yolov8n": (2.5, 2),
    "yolox-nano": (6, 2),
    "resnet18": (3, 2),
    "vit": (3, 2),
    "minilm": (1.75, 1),
    "distilbert": (3, 1.5),
    "dncnn": (0.27, 0.2),
}
SECONDS = 10


class Contest:
    def __init__(self, name):
        self.subject, (self.limit, self.allowed) = subject_named(name), LIMITS[name]

    def run(self, label, *flags):
        return self.subject.compress(label, *self.subject.judged(), *headline(self.limit), *flags)

    def folder(self, label):
        return folder(f"peers/{self.subject.name}-{label}")

    def lost(self, model):
        return self.subject.lost(model, self.subject.fresh)

    def speedups(self, *models, **how):
        return speedups([self.subject.model, *models], self.subject.feed(), SECONDS, **how)

    def best_of(self, models, **how):
        models = list(models)
        speeds = dict(zip(models, self.speedups(*models, rounds=4, **how)))
        by_speed = sorted(models, key=speeds.get, reverse=True)
        within = (model for model in by_speed if self.lost(model) <= self.allowed)
        return next(within, None) or min(models, key=self.lost)

    def best_int8(self):
        return self.best_of(stock_int8.variants(self.subject, self.folder("int8")))

    def beside(self, peer, ours, **how):
        """The lead is over the faster of the peer and the original."""
        theirs, speedup = self.speedups(peer, ours, **how)
        return {
            "max_drop": self.limit,
            "allowed": self.allowed,
            "original": self.subject.score(self.subject.model, self.subject.fresh),
            "peer": peer.stem,
            "peer_speedup": theirs,
            "peer_lost": self.lost(peer),
            "speedup": speedup,
            "lost": self.lost(ours),
            "lead": speedup / max(theirs, 1),
        }
