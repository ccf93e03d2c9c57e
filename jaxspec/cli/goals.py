"""The flags that choose a goal, and how each goal's answer reads."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxspec.cli.options import flag, given
from jaxspec.model.fields import as_flag

if TYPE_CHECKING:
    import jaxspec as js
    from jaxspec.io.assembling import Reading

EFFICIENCY = "efficiency"
MOST_BITS_LISTED = 32

_PANEL = "What to maximise"
_goal = functools.partial(flag, _PANEL)


@dataclasses.dataclass(frozen=True)
class GoalOptions:
    goal: Annotated[
        str | None,
        _goal(
            "NAME",
            "sum-rate, proportional-fair, max-min, sinr-product, least-power, efficiency, "
            "'AlphaFair(2)' or 'SmoothMaxMin(1)'.",
        ),
    ] = None
    circuit_power: Annotated[
        str | None, _goal("POWER", "For efficiency: drawn by the network when silent: 1 or 30dBm.")
    ] = None
    inefficiency: Annotated[
        float | None, _goal("RATIO", "For efficiency: power drawn for each unit sent. Default: 1.")
    ] = None
    per_link: Annotated[
        bool | None,
        typer.Option(
            "--per-link",
            help="For efficiency: add up the links' own, each with that circuit power.",
            rich_help_panel=_PANEL,
            show_default=False,
        ),
    ] = None

    @property
    def is_efficiency(self) -> bool:
        return str(self.goal).strip().lower() == EFFICIENCY

    def require_fit(self, methods: Sequence[str]) -> None:
        """Refuse an unknown name, and flags that are missing or idle, before any slow work."""
        from jaxspec.goals.names import as_goal
        from jaxspec.methods.registry import as_method

        for name in methods:
            as_method(name)
        if self.goal is not None and not self.is_efficiency:
            as_goal(self.goal, "--goal")
        if not self.is_efficiency and (idle := [x for x in given(self) if x != "goal"]):
            raise ValueError(f"{as_flag(idle[0])} belongs to --goal {EFFICIENCY}; pass that too")
        if self.is_efficiency and self.circuit_power is None:
            raise ValueError(
                f"{EFFICIENCY} needs --circuit-power, what the network draws when it is silent, in "
                "the unit of the budgets"
            )

    def chosen(self, power_unit: str | None) -> "js.Goal | None":
        import jaxspec as js
        from jaxspec.goals.names import as_goal

        if self.is_efficiency:
            return js.goals.Efficiency(*self._power_model(power_unit), bool(self.per_link))
        return None if self.goal is None else as_goal(self.goal, "--goal")

    def _power_model(self, power_unit: str | None) -> tuple[float, float]:
        from jaxspec.model.units import parse_powers

        if "," in str(self.circuit_power):
            whose = "every link alike" if self.per_link else "the whole network"
            raise ValueError(
                f"--circuit-power is {self.circuit_power!r}; give one power, for {whose}"
            )
        written, budgets = {"circuit_power": self.circuit_power}, {"the budget": power_unit}
        watts = parse_powers(written, budgets, 1, 1, None).values["circuit_power"]
        return float(watts), 1.0 if self.inefficiency is None else self.inefficiency


def saved_goal(settings: Mapping[str, Any]) -> Any:
    """The name of a result's goal, if it has one. Version 2 may hold it in the method's place."""
    method, own = settings.get("method"), settings.get("method_settings")
    if "goal" in settings or not isinstance(own, Mapping):
        return settings.get("goal")
    if method == EFFICIENCY:
        return f"Efficiency({own.get('circuit_power')}, {own.get('inefficiency')})"
    name = method if method == "max-min" else own.get("utility")
    return None if name == "total_rate" else name


def score_in_words(goal: "js.Goal", solution: Any, reading: "Reading") -> str:
    """Such as "mean least rate 2.31 bits", for a goal other than the sum-rate."""
    from jaxspec.goals.standard import Utility
    from jaxspec.model.solution import where_met
    from jaxspec.studies.figures import rate_unit, score_unit
    from jaxspec.studies.scoring import measure_for

    met = where_met(solution.status)[0]
    measure, objective = measure_for(reading.problem, goal), met(solution.objective)
    mean = "mean " * (len(objective) > 1)
    unit = score_unit(measure, rate_unit(reading.symbol_rate), reading.power_unit)
    score = met(measure.score(solution.objective, reading.problem)).mean() * unit.scale
    words = f"{mean}{measure.name} {score:.5g} {unit.name}".rstrip()
    if isinstance(goal, Utility) and measure.unit:
        words += f" ({mean}utility {float(objective.mean()):.5g}, of rates in nats)"
    return words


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
