"""ITLinQ: a baseline for the problem of `on_off`, which keeps links that barely hear each other."""

import dataclasses
import math
import numbers

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.curve import link_rate
from jaxspec.kernels.method import Method, Start
from jaxspec.model.problem import Problem
from jaxspec.moves.switching import Links, full_power, require_one_tone


@dataclasses.dataclass(frozen=True, kw_only=True)
class ITLinQ(Method):
    r"""ITLinQ (Naderializadeh and Avestimehr, 2014): try the links in turn, each at full power.

    Link k is kept if, for every link l kept before it,

    .. math::
        \max(\text{INR}_{kl}, \text{INR}_{lk}) \le M \, \text{SNR}_k^\eta,

    where INR is one link's interference at the other's receiver, over the noise there. The SNR is
    what is left after any gap. The links go in order of weight times their rate alone, and ties go
    to the higher SNR and then to the lowest user. A link of weight zero stays silent.

    It is for one tone. Full power is the budget, or the mask if that is less.

    Attributes:
        margin_db: M, in dB. A larger one keeps more links on.
        exponent: η.
    """

    margin_db: float = 25.0
    exponent: float = 0.5

    max_steps = 0
    solves = "assignment"
    takes_start = False
    traced_settings = ("margin_db", "exponent")

    def __post_init__(self) -> None:
        for name, x in (("margin_db", self.margin_db), ("exponent", self.exponent)):
            if isinstance(x, bool) or not isinstance(x, numbers.Real) or not math.isfinite(x):
                raise ValueError(f"{name} is {x!r}; use a finite number")
        if self.exponent < 0:
            raise ValueError(f"exponent is {self.exponent!r}; use zero or more, such as 0.5")

    def require_suitable(self, problem: Problem, has_key: bool) -> None:
        require_one_tone("itlinq", problem, "'local-b', which hands out tones greedily")

    def start(self, block: Block, given: Start) -> Power:
        full, noise = full_power(block)[:, 0], block.noise[:, 0]
        snr = full / noise
        # The receiver's direct gain divides both crosstalk and noise, so it cancels here.
        inr = block.crosstalk[:, :, 0] * full[:, None] / noise
        # Nothing is below zero, so a useless link is never kept, and bars no other.
        allowed = jnp.where(full > 0, 10 ** (self.margin_db / 10) * snr**self.exponent, -1)
        order = jnp.lexsort((-snr, -block.weighted(link_rate(full, noise))), axis=0)
        on = jax.vmap(_keep_in_turn, -1, -1)(inr, allowed, order)
        return jnp.where(on, full, 0)[:, None]


def _keep_in_turn(
    inr: Float[Array, "K K"], allowed: Links, order: Int[Array, " K"]
) -> Bool[Array, " K"]:
    def admit(worst: Links, link: Int[Array, ""]) -> tuple[Links, Bool[Array, ""]]:
        """`worst` is each link's largest INR to or from those kept so far."""
        kept = worst[link] <= allowed[link]
        mutual = jnp.maximum(inr[link], inr[:, link])
        return jnp.where(kept, jnp.maximum(worst, mutual), worst), kept

    _, kept = jax.lax.scan(admit, jnp.zeros_like(allowed), order.astype(jnp.uint32))
    return kept[jnp.argsort(order)]
