"""The flags of the goals that are more than a name, and how each goal's answer reads."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

from jaxspec.cli.options import flag, given
from jaxspec.cli.scenario_table import require_only

if TYPE_CHECKING:
    import jaxspec as js
    from jaxspec.studies.figures import RateUnit

EFFICIENCY = "efficiency"
MOST_BITS_LISTED = 32

_efficiency = functools.partial(flag, "The method efficiency: sum-rate over the power drawn")


@dataclasses.dataclass(frozen=True)
class GoalOptions:
    circuit_power: Annotated[
        str | None, _efficiency("POWER", "Drawn by the whole network when silent: 1 or 30dBm.")
    ] = None
    inefficiency: Annotated[
        float | None, _efficiency("RATIO", "Power drawn for each unit sent. Default: 1.")
    ] = None

    def require_fit(self, names: Sequence[str]) -> None:
        """Refuse an unknown name, and flags that are missing or idle, before any slow work."""
        from jaxspec.methods.registry import as_method

        for name in (name for name in names if name != EFFICIENCY):
            try:
                as_method(name)
            except ValueError as error:
                raise ValueError(f"{error}, {EFFICIENCY}") from None
        if EFFICIENCY not in names:
            require_only(given(self), (), f"any method but {EFFICIENCY}")
        elif self.circuit_power is None:
            raise ValueError(
                f"{EFFICIENCY} needs --circuit-power, what the network draws when it is silent, in "
                "the unit of the budgets"
            )

    def method(self, name: str, power_unit: str | None) -> "js.Method":
        import jaxspec as js
        from jaxspec.io.units import parse_powers
        from jaxspec.methods.registry import as_method

        if name != EFFICIENCY:
            return as_method(name)
        if "," in str(self.circuit_power):
            raise ValueError(
                f"--circuit-power is {self.circuit_power!r}; give one power, for the whole network"
            )
        written, budgets = {"circuit_power": self.circuit_power}, {"the budget": power_unit}
        watts = parse_powers(written, budgets, 1, 1, None).values["circuit_power"]
        inefficiency = 1.0 if self.inefficiency is None else self.inefficiency
        return js.Efficiency(float(watts), inefficiency)


def objective_in_words(
    name: str, nats: float, unit: "RateUnit", power_unit: str | None, weighted: bool
) -> str:
    """What the method `name` maximised, where that is not the sum-rate."""
    if name == "max-min":
        return f"least rate{' over its weight' * weighted} {unit.show(nats)} {unit.name}"
    if name != EFFICIENCY:
        return f"utility {nats:.5g}, of rates in nats"
    if power_unit and unit.name == "Mbit/s":
        return f"efficiency {nats * unit.per_nat:.5g} Mbit/J"
    return f"efficiency {nats / math.log(2):.5g} bits a symbol per {power_unit or 'unit of power'}"


def bits_in_words(bits: Any, channel: int) -> list[str]:
    """One channel's whole bits: all of them if they are few, and else each user's totals."""
    own = bits[channel].astype(int).T
    title = f"Bits on each tone{f' of channel {channel}' * (len(bits) > 1)}"
    if max(own.shape) <= MOST_BITS_LISTED:
        return [f"{title}:", *(f"  user {k}: {' '.join(map(str, x))}" for k, x in enumerate(own))]
    return [
        f"{title} (--out saves them all, as bits):",
        *(
            f"  user {k}: {x.sum():,} bits on {(x > 0).sum():,} tones, at most {x.max()} on one"
            for k, x in enumerate(own[:MOST_BITS_LISTED])
        ),
    ]
