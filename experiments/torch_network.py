"""Train a PyTorch network to set the powers of 50 D2D links, and compare it with `fp` and `auto`.

It needs no labels: the loss is the negative sum-rate, from `jaxspec.torch.rates`.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import torch
from _common import BITS_PER_NAT, options, save
from torch import Tensor, nn

import jaxspec as js
import jaxspec.torch

LINKS, WIDTH, DEPTH, BATCH = 50, 32, 5, 32


def channels(seed: int, trials: int, links: int) -> Tensor:
    """Gains `[batch, tx, rx]`, scaled so that the noise and every budget are 1."""
    problem = js.scenarios.d2d(jax.random.key(seed), trials, links)
    gains = problem.crosstalk[:, 0] * problem.budget[:, :, None] / problem.noise
    return torch.tensor(np.asarray(gains), dtype=torch.float32)


class Network(nn.Module):
    """Each layer tells a link what it would gain and cost at the powers so far, for any K."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            nn.Sequential(nn.Linear(WIDTH + 4, 2 * WIDTH), nn.SiLU(), nn.Linear(2 * WIDTH, WIDTH))
            for _ in range(DEPTH)
        )

    def forward(self, gains: Tensor) -> Tensor:
        direct = gains.diagonal(dim1=1, dim2=2)
        cross = gains - direct.diag_embed()
        state, power = gains.new_zeros(*direct.shape, WIDTH), torch.full_like(direct, 0.5)
        for layer in self.layers:
            floor = 1 + torch.einsum("btr,bt->br", cross, power)
            harm = torch.einsum("btr,br->bt", cross, 1 / floor - 1 / (floor + direct * power))
            features = torch.stack([direct / 1e6, direct / floor, harm, power], -1)
            state = state + layer(torch.cat([state, (features + 1e-6).log() / 4], -1))
            power = torch.sigmoid(4 * state[..., 0])
        return power


def sum_rate(network: Network, gains: Tensor) -> Tensor:
    return jaxspec.torch.rates(gains, 1.0, network(gains), axes="batch,tx,rx").sum(-1).mean()


def train(steps: int, held_out: Tensor) -> tuple[Network, dict[int, float]]:
    """The network, and its bits on `held_out` along the way. Each step draws new layouts."""
    torch.manual_seed(0)
    network, curve = Network(), {}
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=steps)
    for step in range(1, steps + 1):
        loss = -sum_rate(network, channels(step, BATCH, held_out.shape[-1]))
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 10)
        optimizer.step()
        schedule.step()
        if step % (steps // 20) == 0:
            curve[step] = sum_rate(network, held_out).item() * BITS_PER_NAT
    return network, curve


def main() -> None:
    chosen = options(__doc__)
    steps, trials = (500, BATCH) if chosen.quick else (2000, 500)
    print(f"Training for {steps} steps...", flush=True)
    gains = channels(0, trials, LINKS)
    network, curve = train(steps, gains)

    problem = js.Problem.from_gains(gains, 1.0, 1.0, axes="batch,tx,rx")
    table = js.compare(problem, ["fp", "auto"], powers={"network": network(gains).detach()})
    print(table)

    figure, ax = plt.subplots()
    ax.plot(list(curve), list(curve.values()), label="network")
    for name, style in (("fp", ":"), ("auto", "--")):
        ax.axhline(table[name].bits, color="black", linestyle=style, label=name)
    ax.set(xlabel="Training step", ylabel="Mean sum-rate (bits)")
    ax.legend(loc="lower right")
    rows = [{"method": name, "sum_rate_bits": row.bits} for name, row in table.items()]
    save(chosen.out / "torch_network", figure, rows)


if __name__ == "__main__":
    main()
