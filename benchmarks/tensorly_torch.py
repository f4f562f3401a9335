"""The PyTorch way: tensorly-torch's factorized convolutions, then distillation.

It is given every advantage that costs nothing: ranks that are multiples of 16, our augmentation,
and an export as plain convolutions, which ONNX Runtime runs faster than its own reshapes.
"""

import itertools
import time

import numpy as np
import tltorch
from torch_model import TorchModel, torch

from onnx_musco.factorize.chain import Chain, Choice
from onnx_musco.graph.rewrite import with_chains
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session

BATCH = 16
# Of each tensor's own size, as the factors of a weight differ widely.
LEARNING_RATE = 1e-3
# Its default of 100 would leave CP no time to train.
ITERATIONS = 15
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
    dense = torch.nn.Conv2d(*layer.shape[1::-1], layer.shape[2:], axis.stride, axis.pad_before)
    dense.weight.data, dense.bias.data = torch.tensor(layer.weight()), torch.tensor(layer.bias)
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
    return Chain(choice, stages, module.bias.detach().numpy())


def compress(network, choices, data, seconds):
    """Decompose and distil within `seconds`. Returns the network, and the number of steps."""
    deadline = time.perf_counter() + seconds
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    modules = {layer: _factorized(layer, choice) for layer, choice in choices.items()}
    teacher = TorchModel(network, ()).to(memory_format=torch.channels_last)
    student = TorchModel(network, (), {layer.result: module for layer, module in modules.items()})
    tensors = [tensor for module in modules.values() for tensor in module.parameters()]
    sizes = [float(tensor.detach().square().mean().sqrt()) for tensor in tensors]
    optimizer = torch.optim.Adam([{"params": [tensor]} for tensor in tensors])
    batches = (
        batch
        for epoch in itertools.count()
        for batch in data.read(data.shuffled(epoch).groups(BATCH), [0, epoch])
    )
    started, steps = time.perf_counter(), 0
    while (now := time.perf_counter()) < deadline:
        left = (deadline - now) / (deadline - started)
        images = torch.from_numpy(next(batches).feed[teacher.source])
        with torch.no_grad():
            wanted = teacher(images.contiguous(memory_format=torch.channels_last))
        got, steps = student(images), steps + 1
        optimizer.zero_grad()
        errors = ((got[name] - wanted[name], wanted[name]) for name in ("logits", LAST_MAP))
        sum(error.square().mean() / target.var() for error, target in errors).backward()
        for group, size in zip(optimizer.param_groups, sizes):
            group["lr"] = LEARNING_RATE * size * left * min(steps / 10, 1)
        optimizer.step()
    chains = {layer: _as_chain(module, choices[layer]) for layer, module in modules.items()}
    result = with_chains(network, chains)
    _require_faithful(result, student, data.sample(0))
    return result, steps


def _require_faithful(network, student, feed):
    with torch.no_grad():
        wanted = student(torch.from_numpy(feed[student.source]))["logits"].numpy()
    np.testing.assert_allclose(Session(network, Device()).run(feed)["logits"], wanted, atol=0.02)
