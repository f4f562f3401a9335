"""The PyTorch way: tensorly-torch's factorized convolutions, then distillation.

It is given every advantage: batch norm that is still there to train, as its users have it; ranks
that are multiples of 16; our augmentation; an export as plain convolutions, which ONNX Runtime runs
faster than its own reshapes; and no charge for the decomposition or the search for a learning rate.
"""

import copy
import itertools
import time

import numpy as np
import tensorly.plugins
import tltorch
from torch_model import TorchModel, torch

from onnx_musco.factorize.chain import Chain, Choice
from onnx_musco.graph.rewrite import with_chains
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session

BATCH = 16
# Of each tensor's own size, as the factors of a weight differ widely. CP's terms cancel each
# other, so it diverges at the rates that suit Tucker.
LEARNING_RATES = {"cp3": (3e-5, 1e-4, 3e-4), "tucker2": (3e-3, 1e-2, 3e-2)}
TRIAL_STEPS = 24
ITERATIONS = 25
LAST_MAP = "layer4.1.act2"


def choice_for(layer, factorization, share):
    """What the library makes of `rank=share`, aligned."""
    ranks = tltorch.FactorizedTensor.new(layer.shape, share, factorization, **_kept(factorization))
    ranks = [ranks.rank] if factorization == "cp" else ranks.rank[1::-1]
    aligned = tuple(16 * max(round(rank / 16), 1) for rank in ranks)
    return Choice("cp3" if factorization == "cp" else "tucker2", aligned)


def _kept(factorization):
    return {} if factorization == "cp" else {"fixed_rank_modes": (2, 3)}


def _factorized(layer, choice):
    axis, is_cp = layer.form.window.axes[0], choice.method == "cp3"
    dense = torch.nn.Conv2d(
        *layer.shape[1::-1], layer.shape[2:], axis.stride, axis.pad_before, bias=False
    )
    dense.weight.data = torch.tensor(layer.weight())
    return tltorch.FactorizedConv.from_conv(
        dense,
        rank=choice.ranks[0] if is_cp else (*choice.ranks[::-1], *layer.shape[2:]),
        factorization="cp" if is_cp else "tucker",
        implementation="mobilenet" if is_cp else "factorized",
        decomposition_kwargs={"n_iter_max": ITERATIONS} | ({"init": "random"} if is_cp else {}),
    )


def _as_chain(module, choice):
    last, first, rows, columns = (factor.detach().numpy() for factor in module.weight.factors)
    if choice.method == "cp3":
        scales = module.weight.weights.detach().numpy()
        middle = np.einsum("r,hr,wr->rhw", scales, rows, columns)[:, None]
    else:
        middle = np.einsum("oiab,ha,wb->oihw", module.weight.core.detach().numpy(), rows, columns)
    stages = (first.T[..., None, None], middle, last[..., None, None])
    return Chain(choice, stages, None)


class Student:
    def __init__(self, network, choices):
        # Its default way to contract builds a matrix of a gigabyte for each axis of the kernel.
        tensorly.tenalg.set_backend("einsum")
        tensorly.plugins.use_opt_einsum()
        self.modules = {layer.name: _factorized(layer, choice) for layer, choice in choices.items()}
        tensorly.tenalg.set_backend("core")
        norms = [node for node in network.nodes if node.op_type == "BatchNormalization"]
        self.model = TorchModel(
            network,
            {name for node in norms for name in node.input[1:3]},
            {layer.result: self.modules[layer.name] for layer in choices},
        )

    def distil(self, teacher, data, rate, shares):
        """One step at each of `shares` of the rate. Returns the losses."""
        owners = (self.model, *self.modules.values())
        tensors = [each for owner in owners for each in owner.parameters() if each.requires_grad]
        sizes = [float(tensor.detach().square().mean().sqrt()) for tensor in tensors]
        optimizer, losses = torch.optim.Adam([{"params": [tensor]} for tensor in tensors]), []
        for step, (share, images) in enumerate(zip(shares, _batches(data, teacher.source)), 1):
            with torch.no_grad():
                wanted = teacher(images)
            got = self.model(images)
            errors = ((got[name] - wanted[name], wanted[name]) for name in ("logits", LAST_MAP))
            loss = sum(error.square().mean() / target.var() for error, target in errors)
            optimizer.zero_grad()
            loss.backward()
            for group, size in zip(optimizer.param_groups, sizes):
                group["lr"] = rate * size * share * min(step / 10, 1)
            optimizer.step()
            losses.append(loss.item())
        return losses

    def exported(self, network, choices, feed):
        values = {
            n: value.detach().numpy().copy()
            for n, value in zip(self.model.names, self.model.values)
        }
        chains = {
            layer: _as_chain(self.modules[layer.name], each) for layer, each in choices.items()
        }
        result = with_chains(network.with_weights(values), chains)
        with torch.no_grad():
            wanted = self.model.eval()(torch.from_numpy(feed[self.model.source]))["logits"].numpy()
        np.testing.assert_allclose(Session(result, Device()).run(feed)["logits"], wanted, atol=0.02)
        return result


def _batches(data, source):
    for epoch in itertools.count():
        for batch in data.read(data.shuffled(epoch).groups(BATCH), [0, epoch]):
            yield torch.from_numpy(batch.feed[source]).contiguous(memory_format=torch.channels_last)


def _falling(seconds):
    deadline = time.perf_counter() + seconds
    while (left := deadline - time.perf_counter()) > 0:
        yield left / seconds


def compress(network, folded, choices, data, seconds):
    """Returns the network, the minutes that were charged, and a line on the rest."""
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    teacher = TorchModel(folded, ()).to(memory_format=torch.channels_last)
    begun = time.perf_counter()
    student = Student(network, choices)

    def trial(rate):
        return np.mean(copy.deepcopy(student).distil(teacher, data, rate, [1] * TRIAL_STEPS)[-6:])

    (method,) = {choice.method for choice in choices.values()}
    trials = {rate: round(float(trial(rate)), 3) for rate in LEARNING_RATES[method]}
    started = time.perf_counter()
    losses = student.distil(teacher, data, min(trials, key=trials.get), _falling(seconds))
    minutes = (time.perf_counter() - started) / 60
    account = (
        f"{(started - begun) / 60:.1f} minutes free; trial losses {trials}; {len(losses)} steps "
        f"took the loss from {losses[0]:.2f} to {np.mean(losses[-10:]):.2f}"
    )
    return student.exported(network, choices, data.sample(0)), minutes, account
