"""Channels for the tests of `jaxspec.torch`, and their rates written in PyTorch."""

import numpy as np
import torch

FIELDS = ("power", "rates", "sum_rate", "objective")


def channels(seed=0):
    """Two channels of two tones and three links. Weak crosstalk leaves most powers free to move."""
    draw = np.random.default_rng(seed).uniform
    return {
        "gains": draw(0.02, 0.1, (2, 2, 3, 3)) + np.eye(3) * draw(0.7, 1.5, (2, 2, 1, 3)),
        "noise": draw(0.1, 0.3, (2, 2, 3)),
        "budget": draw(1, 2, (2, 3)),
        "gap": draw(1, 2, 3),
        "weights": draw(0.8, 1.2, 3),
        "mask": np.array([[0.3, 5, 5], [5, 5, 5]]),
    }


def allocation(seed=0):
    arrays = channels(seed)
    power = np.random.default_rng(seed).uniform(0.1, 1, (2, 2, 3))
    return {"gains": arrays["gains"], "noise": arrays["noise"], "power": power}


def leaves(arrays, dtype=None):
    return {name: torch.tensor(x, dtype=dtype, requires_grad=True) for name, x in arrays.items()}


def plain_rates(gains, noise, power):
    signal = torch.diagonal(gains, dim1=-2, dim2=-1) * power
    received = (gains * power[..., None]).sum(-2)
    return torch.log1p(signal / (noise + received - signal)).sum(-2)
