"""The distillation loop: find a step size, decay it, and keep the best weights seen."""

import itertools
import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.checkpoint import Checkpoint, Saved
from onnx_musco.data.dataset import Batch
from onnx_musco.events import advance, warn
from onnx_musco.inputs.reference import Reference
from onnx_musco.train.learners import Learners
from onnx_musco.train.problem import Problem
from onnx_musco.train.soap import Soap

SAMPLES_A_STEP = 16
DEFAULT_EPOCHS = 3
FIRST_RATE = 5e-4
_DEFAULT_MAX_STEPS = 400
_WARM_UP_STEPS = 10
_CHECK_EVERY = (25, 250)
_PATIENCE = 6
_SAVE_EVERY_SECONDS = 120
_TRIAL_FACTOR = 3.0
_LOWEST_RATE = 1e-5
_HIGHEST_RATE = 0.05
_TRIAL_STEPS = 4
_TRIAL_SAMPLES = 48
_FEWEST_CHECKED = 16
_CHECK_SHARE = 0.03
_FIRST_TRIAL_SHARE = 0.1
_TRIALS_SHARE = 0.5
# So much is the noise of the steps, which goes as the rate decays.
_HARMLESS_RISE = 1.03
# Training that nobody asked for goes on only while each check finds this share of the loss gone.
WORTHWHILE_GAIN = 0.03


@dataclass(frozen=True)
class Effort:
    """Training ends at whichever comes first. Building the graphs counts toward the seconds."""

    epochs: int | None
    seconds: float | None
    started: float = field(default_factory=lambda: time.perf_counter())


@dataclass
class State:
    """`curve` has the held-out loss after so many steps."""

    rate: float
    best_loss: float
    curve: list[tuple[int, float]] = field(default_factory=list)
    step: int = 0
    seconds: float = 0.0
    checks_without_gain: int = 0
    finished: bool = False


class Trainer:
    def __init__(
        self,
        reference: Reference,
        problem: Problem,
        learners: Learners,
        effort: Effort,
        checkpoint: Checkpoint,
        first_rate: float = FIRST_RATE,
    ) -> None:
        self._learners, self._checkpoint, self._first_rate = learners, checkpoint, first_rate
        self._held_out, self._check_size = reference.held_out, reference.training_batch_size(8)
        self._data, self._seed = reference.data, reference.seed
        self._varied = reference.data.source.augments
        self._best = problem.start()
        self._optimizer = Soap(problem.sizes, self._best, reference.device)
        size = reference.training_batch_size(SAMPLES_A_STEP)
        groups = self._data.groups(size)
        # One batch size means one gradient graph; the samples left over change with the epoch.
        self._size = max(map(len, groups))
        self._batches_an_epoch = len(self._data) // self._size if problem.uniform else len(groups)
        # Where the model's batch size is fixed, one sample is a whole batch.
        rows = min(len(np.atleast_2d(array)) for array in self._data.sample(0).values())
        per_batch = rows * len(self._data) / len(groups)
        self._batches_a_step = min(max(round(SAMPLES_A_STEP / per_batch), 1), len(groups))
        epoch = max(self._batches_an_epoch // self._batches_a_step, 1)
        self._check_every = min(max(epoch, _CHECK_EVERY[0]), _CHECK_EVERY[1])
        self._seconds = effort.seconds or math.inf
        self._steps = effort.epochs * epoch if effort.epochs else math.inf
        self._optional = self._steps == self._seconds == math.inf
        if self._optional:
            self._check_every = _CHECK_EVERY[0]
            self._steps = min(DEFAULT_EPOCHS * epoch, _DEFAULT_MAX_STEPS)
        self._clock, self._reserve = effort.started, 0.0

    def run(self) -> tuple[dict[str, Array], State]:
        self._fit_checks_to_time()
        state = self._resumed() or self._begun()
        feeds, saved = self._feeds(state.step), time.perf_counter()
        while not state.finished:
            left = 1 - self._progress(state)
            finite = not left or self._step(state, feeds, state.rate * left)
            state.finished = self._progress(state) >= 1
            due = state.finished or state.step % self._check_every == 0
            if due or not finite:
                self._check(state, finite)
            if due or time.perf_counter() - saved > _SAVE_EVERY_SECONDS:
                self._save(state)
                saved = time.perf_counter()
        advance("Fine-tuning", 1, 1)
        return self._best, state

    def _progress(self, state: State) -> float:
        by_time = (state.seconds + self._reserve) / self._seconds
        return min(max(state.step / self._steps, by_time), 1)

    def _tick(self, state: State) -> None:
        before, self._clock = self._clock, time.perf_counter()
        state.seconds += self._clock - before

    def _held_out_loss(self, weights: Mapping[str, Array], samples: int | None = None) -> float:
        return self._learners.loss(weights, self._held_out[:samples], self._check_size)

    def _fit_checks_to_time(self) -> None:
        """On a large model, checking all held-out samples could take longer than training may."""
        if self._seconds < math.inf:
            started, first = time.perf_counter(), self._held_out[:_FEWEST_CHECKED]
            self._held_out_loss(self._best, len(first))
            each = max(time.perf_counter() - started, 1e-9) / len(first)
            affordable = int(_CHECK_SHARE * self._seconds / each)
            self._held_out = self._held_out[: max(affordable, len(first))]

    def _feeds(self, step: int) -> Iterator[Batch]:
        """Order and augmentation follow from the step alone, so a run can resume anywhere."""
        first_epoch, skipped = divmod(step * self._batches_a_step, self._batches_an_epoch)
        for epoch in itertools.count(first_epoch):
            # Samples that do not vary keep their batches, whose targets can then be cached.
            data = self._data.shuffled(self._seed, epoch) if self._varied else self._data
            groups = data.groups(self._size)[: self._batches_an_epoch]
            groups.sort(key=lambda members: hash((self._seed, epoch, members)))
            yield from data.read(groups[skipped:], [self._seed, epoch] if self._varied else None)
            skipped = 0

    def _step(self, state: State, feeds: Iterator[Batch], rate: float) -> bool:
        """False if the loss is not finite."""
        advance("Fine-tuning", min(self._progress(state), 0.999), 1)
        batches = list(itertools.islice(feeds, self._batches_a_step))
        loss, total = self._learners.gradients(self._optimizer.weights, batches, self._varied)
        finite = math.isfinite(loss)
        if finite:
            warmed = (self._optimizer.count + 1) / _WARM_UP_STEPS
            warmed = max(warmed, self._progress(state) / _FIRST_TRIAL_SHARE)
            self._optimizer.step(total, rate * min(warmed, 1))
        state.step += 1
        self._tick(state)
        return finite

    def _check(self, state: State, finite: bool) -> None:
        weights = self._optimizer.weight_arrays()
        loss = self._held_out_loss(weights) if finite else math.nan
        if self._optional and not loss < (1 - WORTHWHILE_GAIN) * state.best_loss:
            state.finished = True
        gained = loss < 0.999 * state.best_loss
        state.checks_without_gain = 0 if gained else state.checks_without_gain + 1
        if loss < state.best_loss:
            self._best, state.best_loss = weights, loss
        if math.isfinite(loss):
            state.curve.append((state.step, loss))
        else:
            warn("the loss was not finite; training went back to the best weights")
        if not loss < 2 * state.best_loss:
            self._optimizer.restart(self._best)
            state.rate /= _TRIAL_FACTOR
        elif state.checks_without_gain in (2, 4):
            state.rate /= 2
        state.finished = state.finished or state.checks_without_gain >= _PATIENCE
        self._tick(state)

    def _begun(self) -> State:
        started, loss = time.perf_counter(), self._held_out_loss(self._best)
        # The last check will take as long.
        self._reserve = time.perf_counter() - started
        state = State(self._first_rate, loss, [(0, loss)], finished=not 1e-9 < loss < math.inf)
        self._tick(state)
        if not state.finished:
            state.rate = self._find_rate(state)
        # Trials use up time, but not epochs: a few epochs of a small set would be all trials.
        if state.finished and state.step and self._optimizer.count:
            self._check(state, finite=True)
        elif self._steps < math.inf:
            state.step = 0
        self._save(state)
        return state

    def _find_rate(self, state: State) -> float:
        """Lower the rate until it does no harm, or raise it for as long as it helps well.

        Harmless trials are kept, so that even a short time is spent on training.
        """
        rate, loss = self._first_rate, self._held_out_loss(self._best, _TRIAL_SAMPLES)
        while not (tried := self._trial(state, rate, _WARM_UP_STEPS + 2)) < _HARMLESS_RISE * loss:
            self._optimizer.restart(self._best)
            rate /= _TRIAL_FACTOR
            # A fit that such small steps harm has little left to give.
            state.finished = self._optional
            if state.finished or rate < _LOWEST_RATE or self._progress(state) > _FIRST_TRIAL_SHARE:
                return rate
        if self._optional and not tried < (1 - WORTHWHILE_GAIN) * loss:
            state.finished = True
        if state.finished or rate < self._first_rate or tried >= loss:
            return rate
        return self._raised(state, rate, tried, _gain(loss, tried, self._optimizer.count))

    def _raised(self, state: State, rate: float, loss: float, gain: float) -> float:
        while (
            rate * _TRIAL_FACTOR < _HIGHEST_RATE and state.seconds < _TRIALS_SHARE * self._seconds
        ):
            before = self._optimizer.snapshot()
            tried = self._trial(state, rate * _TRIAL_FACTOR, _TRIAL_STEPS)
            if not tried < loss:
                self._optimizer.restore(before)
            # Gains shrink as the loss falls, whatever the rate.
            least, gain = gain / 2, _gain(loss, tried, _TRIAL_STEPS)
            if not gain > least:
                break
            rate, loss = rate * _TRIAL_FACTOR, tried
        return rate

    def _trial(self, state: State, rate: float, steps: int) -> float:
        """The held-out loss after so many steps, or after a few where time is short."""
        feeds = self._feeds(state.step)
        for done in range(steps):
            short = done >= _TRIAL_STEPS and self._progress(state) > _FIRST_TRIAL_SHARE
            if short or state.seconds + 2 * self._reserve > self._seconds:
                break
            self._step(state, feeds, rate)
        return self._held_out_loss(self._optimizer.weight_arrays(), _TRIAL_SAMPLES)

    def _save(self, state: State) -> None:
        if self._checkpoint.folder:
            best = {f"best/{name}": weight for name, weight in self._best.items()}
            moments = {} if state.finished else self._optimizer.snapshot()
            self._checkpoint.save("training", Saved(asdict(state), best | moments))

    def _resumed(self) -> State | None:
        piece = self._checkpoint.load("training")
        if piece is None:
            return None
        state = State(**piece.facts)
        self._best = {name: piece.arrays[f"best/{name}"] for name in self._best}
        if not state.finished:
            self._optimizer.restore(piece.arrays)
            # An earlier release may have stored another loss.
            state.best_loss = self._held_out_loss(self._best)
        return state


def _gain(before: float, after: float, steps: int) -> float:
    """The share of the loss that each step removed."""
    return (1 - after / before) / steps
