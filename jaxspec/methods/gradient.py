"""Projected gradient ascent on any goal, with an Optax optimiser.

    x <- x + optimiser(the Lagrangian's gradient by x),    where power = budget * exp(x),

and then the power is cut to the mask and scaled into the budget.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxspec.goals.goal import Goal, evaluate
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerUser, Power
from jaxspec.kernels.elementary import log
from jaxspec.kernels.limits import usable_noise
from jaxspec.kernels.method import Composite, Count, Done, GoalMethod, Start, value_of
from jaxspec.kkt.newton import Candidate, keep_unless_worse
from jaxspec.kkt.stationarity import below_mask, stationarity
from jaxspec.methods.priced import Ascent, ascend, begin_ascent
from jaxspec.model.constraints import CONTINUOUS, refuse_constraints
from jaxspec.model.problem import Problem
from jaxspec.model.validation import require_count
from jaxspec.moves.pricing import within_budgets
from jaxspec.moves.starts import first_power
from jaxspec.moves.stopping import reachable, require_stopping_rule

# Bounds on the logarithm of a share of the budget: far out, but within float32's range.
LEAST_LOG_SHARE, MOST_LOG_SHARE = -60.0, 15.0


class Trajectory(NamedTuple):
    ascent: Ascent  # the best so far
    power: Power  # the optimiser's own iterate, which may be worse
    memory: optax.OptState


@dataclasses.dataclass(frozen=True, kw_only=True)
class Gradient(Composite):
    """Maximise any `goal=` by projected gradient ascent.

    Powers span many decades, so the optimiser moves their logarithms: a learning rate of 0.3
    changes a power by about 30% a step. The gradient is divided by the goal's largest slope,
    so the rate suits any goal. After each step the powers are cut to the mask and scaled into
    the budget. The best iterate is kept. It starts as `IWFA` does, made feasible.

    Under constraints, or for a goal that is not a utility, it first runs without the constraints,
    and goes on by the interior-point method. For least power that first run is on the sum-rate.

    Attributes:
        optimizer: an Optax optimiser whose parameters are a plain array, and that needs no more
            than the gradient, `value`, `grad` and `value_fn`. Each channel has its own state.
            Each new object is compiled anew, so make it once, outside any loop.
        polish_after: from this step on, take `Priced`'s steps for the goal, because first-order
            steps do not reach a KKT point at a high SNR. With `None`, every step is Optax's.
        tol: stop at this relative KKT residual.
    """

    optimizer: optax.GradientTransformation = optax.adam(0.3, b2=0.99)
    polish_after: int | None = 200
    tol: float = 1e-10
    max_steps: int = 500

    honours = CONTINUOUS

    def __post_init__(self) -> None:
        require_stopping_rule(self.tol, self.max_steps)
        if self.polish_after is not None:
            require_count("polish_after", self.polish_after, least=0)
        if not isinstance(self.optimizer, optax.GradientTransformation):
            raise TypeError(f"optimizer is {self.optimizer!r}; pass one such as optax.adam(0.3)")

    def require_suitable(self, problem: Problem, has_key: bool) -> None:
        if self.polish_after is None:
            refuse_constraints(problem, "Gradient(polish_after=None)", advice="set polish_after")


@dataclasses.dataclass(frozen=True, kw_only=True)
class OptaxAscent(GoalMethod, Gradient):
    """`Gradient`'s steps under no constraint. Only a goal of the rates alone can be polished."""

    goal: Goal

    solves = "kkt"
    typical_steps = 210
    traced_settings = ("goal", "polish_after", "tol", "max_steps")

    @property
    def unrolls(self) -> bool:
        return self.polish_after is None

    def start(self, block: Block, given: Start) -> Trajectory:
        power = _feasible(block, _log_share(block, block.clip(first_power(block, given))))
        ascent = begin_ascent(block, power, value_of(self, block, *_totals(block, power)))
        _require_plain(self.optimizer, jax.ShapeDtypeStruct(power.shape[:2], power.dtype))
        return Trajectory(
            ascent, power, jax.vmap(self.optimizer.init, -1, -1)(_log_share(block, power))
        )

    def step(self, block: Block, state: Trajectory, count: Count) -> tuple[Trajectory, Done]:
        def polish() -> Trajectory:
            objective = None if self.is_linear() else self.objective
            return state._replace(ascent=ascend(block, state.ascent, objective))

        if self.polish_after is None:
            new = self._optax_step(block, state)
        else:
            early = count < self.polish_after
            new = jax.lax.cond(early, lambda: self._optax_step(block, state), polish)
        (power, value), _, residual = new.ascent
        return new, (residual <= reachable(self.tol, power, 64)) | ~jnp.isfinite(value)

    def finish(self, block: Block, state: Trajectory) -> Power:
        return state.ascent.best.power

    def observe(self, block: Block, state: Trajectory) -> dict[str, Array]:
        return {"kkt_residual": state.ascent.residual}

    def _optax_step(self, block: Block, state: Trajectory) -> Trajectory:
        power, best = state.power, state.ascent.best
        value, pull_back = jax.vjp(functools.partial(value_of, self, block), *_totals(block, power))
        weights, by_power = pull_back(jnp.ones_like(value))
        scale = lanes.largest(abs(weights))
        scale = jnp.where(scale > 0, scale, 1)
        kkt = stationarity(block, power, weights / scale, -by_power / scale)
        # Without the price, Adam would raise all of a user's powers alike, and the budget would
        # scale them back to where they were.
        surplus = kkt.marginals.gradient - kkt.price[:, None]
        slope = jnp.where(below_mask(block, power) | (surplus < 0), power * surplus, 0)

        update = jax.vmap(self._update, -1, -1)
        moved, memory = update(block, _log_share(block, power), -slope, value, scale, state.memory)

        # A stationary iterate ends the run only if it is the best one, which is what we return.
        kept = keep_unless_worse(best, Candidate(power, value))
        residual = jnp.where(kept.value == value, kkt.residual, state.ascent.residual)
        # The driver reports NOT_FINITE when it is handed a power or a utility that is not finite.
        broken = ~jnp.isfinite(value + lanes.total(weights) + lanes.total(lanes.total(moved)))
        failure = Candidate(jnp.where(jnp.isfinite(value), jnp.nan, power), value * jnp.nan)
        ascent = Ascent(lanes.choose(broken, failure, kept), state.ascent.price, residual)
        return Trajectory(ascent, _feasible(block, moved), memory)

    def _update(
        self,
        channel: Block,
        log_share: Float[Array, "K N"],
        gradient: Float[Array, "K N"],
        value: Float[Array, ""],
        scale: Float[Array, ""],
        memory: optax.OptState,
    ) -> tuple[Float[Array, "K N"], optax.OptState]:
        """One step of the optimiser on one channel. Optax minimises."""

        def loss(log_share: Float[Array, "K N"]) -> Float[Array, ""]:
            totals = _totals(channel, _feasible(channel, log_share))
            return -evaluate(self.goal, *totals, channel.weights) / scale

        # Polyak's step takes the least loss to be zero, and would go downhill from a negative
        # one. So the loss is reported as its distance from a gain of one nat for each user.
        offset = value / scale + channel.users
        step, memory = optax.with_extra_args_support(self.optimizer).update(
            gradient,
            memory,
            log_share,
            value=offset - value / scale,
            grad=gradient,
            value_fn=lambda x: offset + loss(x),
        )
        return log_share + jnp.asarray(step, log_share.dtype), memory


def _totals(block: Block, power: Power) -> tuple[PerUser, PerUser]:
    return block.rates(power), lanes.total(power, 1)


def _require_plain(optimizer: optax.GradientTransformation, like: jax.ShapeDtypeStruct) -> None:
    """Trace one step, so that an optimiser which needs more than `_update` gives is named."""

    def one_step(x: Float[Array, "K N"]) -> Float[Array, "K N"]:
        update = optax.with_extra_args_support(optimizer).update
        return update(x, optimizer.init(x), x, value=x.sum(), grad=x, value_fn=jnp.sum)[0]

    refusal = (
        "optimizer does not suit Gradient ({}); use one that steps a plain array from its "
        "gradient, value and value_fn, such as optax.adam, sgd or lbfgs. Those that need more do "
        "not work: lookahead, and contrib's sophia, sam and dpsgd"
    )
    try:
        step = jax.eval_shape(one_step, like)
    except Exception as error:
        raise ValueError(refusal.format(f"its step fails: {error}")) from error
    if getattr(step, "shape", None) != like.shape:
        raise ValueError(refusal.format("its step has another shape than the gradient"))


def _log_share(block: Block, power: Power) -> Power:
    return jnp.maximum(log(lanes.divide(power, block.budget[:, None])), LEAST_LOG_SHARE)


def _feasible(block: Block, log_share: Power) -> Power:
    power = block.budget[:, None] * jnp.exp(jnp.clip(log_share, LEAST_LOG_SHARE, MOST_LOG_SHARE))
    power = jnp.where(usable_noise(block) < jnp.inf, power, 0)
    return within_budgets(block, power)
