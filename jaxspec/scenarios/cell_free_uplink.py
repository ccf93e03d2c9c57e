"""The uplink of cell-free massive MIMO, on one tone."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxspec import machine
from jaxspec.model import validation as v
from jaxspec.model.problem import Problem
from jaxspec.model.public import public
from jaxspec.scenarios import drawing

BUDGET = 0.1  # W, for data and for pilots
NOISE = 10 ** ((-203.975 + 9) / 10) * 20e6  # W: 290 K and a noise figure of 9 dB, over 20 MHz

# The path loss is flat up to the first distance, and has exponents of 2 and 3.5 after each.
_NEAR_KM, _FAR_KM = 0.01, 0.05
_LOSS_DB_AT_1_KM = 140.715
_SHADOWING_DB = 8.0

# A smaller side is likely in kilometres, and would give every path the same loss. With a much
# larger one the estimates underflow in float32.
_SIDE = v.Rule(lambda x: (x >= 15) & (x <= 1e6), "use a length in metres, from 15 to 1,000,000")
_MOST_PILOTS = 2**31 - 1
# Drawing a layout holds about this many arrays of the size of its path gains.
_WORKING_COPIES = 6


@public
def cell_free(
    key: PRNGKeyArray,
    trials: int = 1000,
    access_points: int = 100,
    users: int = 40,
    side: ArrayLike = 1000.0,
    pilots: int = 20,
    *,
    first_trial: int | Int[Array, ""] = 0,
) -> Problem:
    r"""Draw `trials` cell-free uplinks on one tone, with `self_interference`. Powers are in watts.

    The model is that of Ngo, Ashikhmin, Yang, Larsson and Marzetta (IEEE Trans. Wireless Commun.
    16(3), 2017), with independent shadowing. Every access point has one antenna, and filters each
    user's signal with its own estimate of that channel. User k's SINR is

    .. math::
        \frac{p_k \left( \sum_m \gamma_{mk} \right)^2}
        {\sum_{l \ne k} s_{lk} \, p_l \left( \sum_m \gamma_{mk} \beta_{ml} / \beta_{mk} \right)^2
        + \sum_l p_l \sum_m \gamma_{mk} \beta_{ml} + \sigma^2 \sum_m \gamma_{mk}},

    where beta is the path gain to access point m, gamma is the mean square of the channel's MMSE
    estimate, and s is 1 for users with the same pilot. Each user has 100 mW, and sends its pilot
    at that power. A trial depends only on `key` and its index, which counts from `first_trial`.

    Args:
        side: in metres, of the square in which access points and users are uniform. It wraps
            around.
        pilots: the number of orthogonal pilots, and their length in symbols. Each user picks one
            at random, so two may share one even if there are enough for all.
    """
    key, first = drawing.one_key(key), drawing.first_index(first_trial, trials)
    v.require_count("access_points", access_points)
    v.require_count("users", users)
    v.require_count("pilots", pilots)
    if pilots > _MOST_PILOTS:
        raise ValueError(f"pilots is {pilots}; use at most {_MOST_PILOTS}")
    side_ = drawing.one_number("side", side, _SIDE)
    drawing.require_room(trials, 1, users)
    _require_room_for_paths(int(access_points), int(users))
    return _draw(key, first, side_, int(pilots), trials, access_points, users)


def _require_room_for_paths(access_points: int, users: int) -> None:
    size = _WORKING_COPIES * access_points * users * jnp.result_type(float).itemsize
    if size > (memory := machine.usable_memory()):
        raise ValueError(
            f"one layout of {access_points:,} access points and {users:,} users takes "
            f"{size / 1e9:,.1f} GB to draw, but there is {memory / 1e9:,.1f} GB of memory; use "
            "fewer access points or users"
        )


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _draw(
    key: PRNGKeyArray,
    first: Int[Array, ""],
    side: Float[Array, ""],
    pilots: Int[Array, ""],
    trials: int,
    access_points: int,
    users: int,
) -> Problem:
    side = jnp.where(_SIDE.accepts(side), side, jnp.nan)  # A traced side cannot be refused.

    def pick_pilots(key: PRNGKeyArray) -> Int[Array, " K"]:
        return jax.random.randint(jax.random.fold_in(key, 2), (users,), 0, pilots, jnp.int32)

    def one_layout(
        trial: tuple[PRNGKeyArray, Int[Array, " K"]],
    ) -> tuple[Float[Array, "K K"], Float[Array, " K"]]:
        key, pilot = trial
        return _after_filters(_path_snr(key, side, access_points, users), pilot, pilots)

    keys = drawing.trial_keys(key, first, trials)
    # Drawn in 32 bits, to be the same in both precisions. Widened before the loop, since LLVM
    # aborts in JAX 0.12.1 where 8 integers of 32 bits select among float64s.
    picked = jax.vmap(pick_pilots)(keys).astype(int)
    # One layout at a time, so that the paths of many access points fit wherever the result does.
    gains, own = jax.lax.map(one_layout, (keys, picked))
    # The gains are SNRs at full power, so in watts the noise equals the budget.
    return Problem.from_gains(
        gains[:, None], BUDGET, BUDGET, self_interference=own[:, None], kind="power"
    )


def _path_snr(
    key: PRNGKeyArray, side: Float[Array, ""], access_points: int, users: int
) -> Float[Array, "M K"]:
    """Each path's SNR at full power. The squares of the gains themselves underflow in float32."""
    places = drawing.uniform(jax.random.fold_in(key, 0), (2, access_points + users))
    apart = abs(places[:, :access_points, None] - places[:, None, access_points:])
    x, y = jnp.minimum(apart, 1 - apart) * side / 1000
    squared_km = jnp.maximum(x**2 + y**2, _NEAR_KM**2)
    normal = jax.scipy.special.ndtri(drawing.uniform(jax.random.fold_in(key, 1), x.shape))
    far = 10 ** (_SHADOWING_DB / 10 * normal - 1.75 * jnp.log10(squared_km))
    near = _FAR_KM**-1.5 / squared_km
    at_1_km = 10 ** (-_LOSS_DB_AT_1_KM / 10) * BUDGET / NOISE
    return at_1_km * jnp.where(squared_km > _FAR_KM**2, far, near)


def _after_filters(
    snr: Float[Array, "M K"], pilot: Int[Array, " K"], pilots: Int[Array, ""]
) -> tuple[Float[Array, "K K"], Float[Array, " K"]]:
    """The gains `[tx, rx]` and the self-interference, as SNRs at full power."""
    dot = functools.partial(jnp.matmul, precision="highest")
    same = (pilot[:, None] == pilot).astype(snr.dtype)
    estimated = snr / (dot(snr, same) + 1 / pilots)  # gamma over beta
    gamma = estimated * snr
    noise = gamma.sum(0)
    leak = dot(snr.T, estimated)  # On the diagonal this is the signal's amplitude.
    coherent = same * leak * (leak / noise)
    diffuse = dot(snr.T, gamma / noise)
    return coherent + diffuse * (1 - jnp.eye(len(pilot))), diffuse.diagonal()
