"""Constraints as settings of a sweep's grid, for channels that lack them."""

import dataclasses
import functools
import inspect
from collections.abc import Iterable
from typing import Any

import jax

from jaxspec.io.constraints import constrained
from jaxspec.model.fields import SETTINGS
from jaxspec.model.problem import Problem
from jaxspec.model.units import from_db, parse_hertz
from jaxspec.scenarios.d2d_links import d2d
from jaxspec.scenarios.physical import Units, units_of
from jaxspec.sweeps.channels import Channels, Drawn, InFile, is_real
from jaxspec.sweeps.compiling import compiled
from jaxspec.sweeps.settings import Point


@dataclasses.dataclass(frozen=True)
class Constrained:
    """`source`, with the settings in `names` applied to each of its channels.

    Attributes:
        gap_db: the scenario's SNR gap, at the points that do not set it. `None` if it has none.
    """

    source: Channels
    names: frozenset[str]
    units: Units
    gap_db: float | None

    @property
    def description(self) -> Any:
        return self.source.description  # The grid is described apart.

    def inspect(self, point: Point) -> tuple[Problem, float]:
        rest, limits, units = self._split(point)
        problem, count = self.source.inspect(rest)
        # Known settings, unlike traced ones, are checked.
        apply = functools.partial(
            _apply, units, tuple(limits.items()), real={}, gap=self._gap(point)
        )
        return jax.eval_shape(apply, problem), count

    def take(self, point: Point, trials: range, size: int) -> Problem:
        rest, limits, units = self._split(point)
        real = {name: x for name, x in limits.items() if is_real(x) and not SETTINGS[name].static}
        fixed = tuple((name, x) for name, x in limits.items() if name not in real)
        problem = self.source.take(rest, trials, size)
        return compiled(_apply, statics=2)(units, fixed, problem, real, self._gap(point))

    def _gap(self, point: Point) -> float:
        return 1.0 if self.gap_db is None else float(from_db(point.get("gap_db", self.gap_db)))

    def _split(self, point: Point) -> tuple[Point, Point, Units]:
        limits, units = {name: x for name, x in point.items() if name in self.names}, self.units
        if (symbol_rate := limits.pop("symbol_rate", None)) is not None:
            units = units._replace(bandwidth=parse_hertz("--symbol-rate", symbol_rate))
        return {name: x for name, x in point.items() if name not in self.names}, limits, units


def with_constraints(source: Channels, settings: Iterable[str]) -> Channels:
    """`source`, made to take those of the grid's `settings` that are constraints."""
    if isinstance(source, InFile):  # They are keywords of `load`.
        return source
    names, units = {*SETTINGS, "symbol_rate"} & set(settings), Units()
    gap_db = None
    if isinstance(source, Drawn):
        names = {name for name in names if not _takes(source.scenario, name)}
        units, gap_db = units_of(source.scenario), _gap_db(source.scenario)
    return Constrained(source, frozenset(names), units, gap_db) if names else source


def _gap_db(scenario: Any) -> float | None:
    """Of our scenarios that can be swept, only `d2d` has a gap."""
    inner = scenario
    while isinstance(inner, functools.partial):
        inner = inner.func
    return inspect.signature(scenario).parameters["gap_db"].default if inner is d2d else None


def _takes(scenario: Any, name: str) -> bool:
    try:
        inspect.signature(scenario).bind_partial(**{name: None})
    except TypeError:
        return False
    return True


def _apply(
    units: Units, fixed: tuple[tuple[str, Any], ...], problem: Problem, real: Point, gap: Any
) -> Problem:
    return constrained(problem, dict(fixed) | real, units.power, units.bandwidth, gap)[0]
