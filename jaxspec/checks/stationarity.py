"""How nearly given multipliers y >= 0 meet the KKT conditions: Hayashi and Luo's equation (5).

    the Lagrangian's gradient = 0, except where a bound holds it back,   and   y * slack = 0.

The residual is the largest of these numbers, each of which is below 1 and has no unit:

- for a power, the lesser of its net slope over its gross slope, and its distance to the bound that
  the slope points to;
- for a row, y * slack as a share of the goal.

No set of active constraints is chosen, so the residual falls steadily as a KKT point comes near.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxspec.checks.local_model import LocalModel
from jaxspec.kernels import lanes
from jaxspec.kernels.block import PerLane, Power
from jaxspec.kkt.constrained.program import CEILING, FLOOR, LEVEL, Rows


class Stationarity(NamedTuple):
    """The gradients are by the powers, and leave out the terms of the bounds."""

    multipliers: Rows
    net: Power
    gross: Power
    gross_gains: Power  # `gross` without the prices of the limits on power
    resolution: Power  # the model's, or more where the goal notices a smaller change
    residual: PerLane

    @classmethod
    def of(cls, model: LocalModel, multipliers: Rows) -> "Stationarity":
        program, (power, level_unit, *_) = model.program, model.point
        multipliers = jnp.where(model.is_row(FLOOR, CEILING), 0, multipliers)
        if program.goal.is_minimum:
            # Stationarity by the level says that the level's multipliers add up to 1.
            total = level_unit * program.split(multipliers)[LEVEL].sum(0)
            multipliers = lanes.divide(multipliers, total)
        net = lanes.stored(model.gradient(multipliers).power)
        gross_gains = lanes.stored(model.gross_gains(multipliers))
        gross = gross_gains - model.row_slopes(multipliers).power

        # A power that no receiver notices may yet be much of what the goal pays for.
        resolution = jnp.maximum(model.resolution, program.block.tones * gross / model.worth)
        distance = resolution * jnp.where(net > 0, program.upper - power, power - program.lower)
        violation = jnp.minimum(lanes.divide(abs(net), gross + model.floor), distance)
        forgone = (multipliers * model.slacks).max(0)
        residual = jnp.maximum(
            jnp.where(model.scale > 0, violation, 0).max((0, 1)),
            forgone / (forgone + program.block.users * model.worth),
        )
        if program.goal.is_minimum:
            residual = jnp.where((total > 0) | ~program.at_level(model.rates).any(0), residual, 1)
        return cls(multipliers, net, gross, gross_gains, resolution, residual)
