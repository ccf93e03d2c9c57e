"""`jaxspec solve`: allocate power, and save, draw and certify the answer."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxspec import __version__
from jaxspec.cli import goals
from jaxspec.cli.channels import Channels, File, ScenarioOptions, get_channels, require_source
from jaxspec.cli.display import complain, counted, say
from jaxspec.cli.options import FileOptions, option
from jaxspec.cli.outputs import Force, require_outputs, require_own

if TYPE_CHECKING:
    import jaxspec as js

MOST_USERS_LISTED = 12


def solve(
    file: File = None,
    *,
    method: Annotated[str, option("NAME", "Such as iwfa, wmmse, priced or whole-bits.")] = "auto",
    changes: Annotated[
        list[str] | None, option("SETTING=VALUE", "Change the method: max_steps=1000.", "--set")
    ] = None,
    out: Annotated[Path | None, option("FILE", "Save as .npz, .mat, .h5, .csv or .tsv.")] = None,
    plot: Annotated[Path | None, option("FILE", "Draw the powers as .png, .pdf or .svg.")] = None,
    channel: Annotated[int, option("INDEX", "The channel to draw or list, counted from 0.")] = 0,
    certify: Annotated[
        bool, typer.Option("--certify", help="Prove an upper bound on the global optimum.")
    ] = False,
    rel_gap: Annotated[float | None, option("SHARE", "Certify to this gap. Default: 0.01.")] = None,
    max_work: Annotated[
        float | None, option("UNITS", "Certify within this much work a channel.")
    ] = None,
    force: Force = False,
    source: FileOptions,
    goal: goals.GoalOptions,
    scenario: ScenarioOptions,
) -> None:
    """Allocate power on every channel of a file or a scenario."""
    require_source(file, scenario)
    limits = _certify_limits(certify, rel_gap, max_work)
    from jaxspec.runtime import configure

    configure()
    import jax

    import jaxspec as js
    from jaxspec.cli import report, running
    from jaxspec.goals.standard import SumRate
    from jaxspec.io.atomic import atomic_write
    from jaxspec.io.saving import RESULT_SUFFIXES
    from jaxspec.methods.settings import configured

    require_outputs(file, out, plot, RESULT_SUFFIXES)
    goal.require_fit([method])
    channels = get_channels(file, source, scenario)
    chosen = configured(method, changes or ())
    aim = goal.chosen(channels.reading.power_unit) or SumRate()
    if certify and not aim.is_linear:
        raise ValueError(
            "--certify bounds the sum-rate only, not a utility or other goal; leave out one"
        )
    problem = running.flatten(channels.reading.problem)
    if not 0 <= channel < (size := problem.batch_shape[0]):
        raise ValueError(f"--channel is {channel}; use an index from 0 to {size - 1}")
    if not force:
        require_own(out, plot, "result")

    with running.watched(method, size):
        solution = jax.device_get(js.solve(problem, chosen, goal=aim))
    _show_rates(method, solution, channels, aim)
    if hasattr(solution.info, "bits"):
        for line in goals.bits_in_words(solution.info.bits, channel):
            say(line)
    if problem.min_rate is not None:
        say(report.targets_in_words(solution.status))
    if loads := report.loads_in_words(problem, solution.power):
        say(loads)
    report.warn_of_status({method: solution})
    certificate = running.certify_each(problem, solution.power, **limits) if certify else None
    if certificate is not None:
        _show_bound(certificate, channels)

    # The picture comes first, so that if it fails no file has changed.
    if plot is not None:
        picture = _draw(method, solution, channel, channels, plot)
        with atomic_write(plot) as image:
            image.write(picture)
        say(f"Drew channel {channel} in {plot}")
    if out is not None:
        settings = {"method": method, "method_settings": vars(chosen), "goal": solution.goal}
        _save(out, solution, aim, certificate, channels, settings | limits)
        say(f"Saved {out}")
    else:
        say("To keep the powers, pass --out result.npz")


def _certify_limits(
    certify: bool, rel_gap: float | None, max_work: float | None
) -> dict[str, float]:
    limits = {n: x for n, x in {"rel_gap": rel_gap, "max_work": max_work}.items() if x is not None}
    if limits and not certify:
        raise ValueError("--rel-gap and --max-work belong to --certify; pass that too")
    if rel_gap is not None and not 0 < rel_gap < 1:
        raise ValueError(f"--rel-gap is {rel_gap:g}; use a share between 0 and 1, as 0.01 for 1%")
    if max_work is not None and not 1 <= max_work < float("inf"):
        raise ValueError(f"--max-work is {max_work:g}; use a finite number that is 1 or more")
    return limits


def _show_rates(method: str, solution: Any, channels: Channels, goal: "js.Goal") -> None:
    from jaxspec.model.solution import Status, where_met
    from jaxspec.studies.figures import BITS, rate_unit

    unit, size = rate_unit(channels.reading.symbol_rate), len(solution.power)
    met, where = where_met(solution.status)
    rates, total = met(solution.rates), met(solution.sum_rate).mean()
    mean = "mean " * (len(rates) > 1)
    line = f"{method}{where and ', '}{where}: {mean}sum-rate {BITS.show(total)} bits"
    if unit is not BITS:
        line += f" a symbol, {unit.show(total)} {unit.name}"
    if (weighted := _weighted_sum_rate(solution, channels)) is not None:
        line += f"; weighted {unit.show(met(weighted).mean())} {unit.name}"
    if not goal.is_linear:
        line += f"; {goals.score_in_words(goal, solution, channels.reading)}"
    converged = (solution.status == Status.CONVERGED).sum()
    say(f"{line}; converged on {converged:,} of {counted(size, 'channel')}")
    if solution.rates.shape[1] <= MOST_USERS_LISTED:
        listed = ", ".join(unit.show(rate, beside=total) for rate in rates.mean(0))
        say(f"Each user's {mean}rate: {listed} {unit.name}")


def _weighted_sum_rate(solution: Any, channels: Channels) -> Any:
    """From the rates, since `objective` may be another goal."""
    import numpy as np

    if (weights := channels.reading.problem.weights) is None:
        return None
    return (np.reshape(weights, solution.rates.shape) * solution.rates).sum(-1)


def _show_bound(certificate: "js.Certificate", channels: Channels) -> None:
    from jaxspec.cli.report import bound_in_words
    from jaxspec.studies.figures import rate_unit

    reading, gaps = channels.reading, certificate.rel_gap
    weighted = reading.problem.weights is not None
    say(bound_in_words(certificate, rate_unit(reading.symbol_rate), weighted))
    for outcome in certificate.Outcome:
        if count := int((certificate.outcome == outcome).sum()):
            line = f"{count:,} of {counted(len(gaps), 'channel')}: {outcome.message}"
            if outcome == certificate.Outcome.WORK_LIMIT:
                complain("warning", f"on {line}")
            else:
                say(f"On {line}")


def _draw(method: str, solution: Any, channel: int, channels: Channels, path: Path) -> bytes:
    from jaxspec.cli.plot import draw_allocation
    from jaxspec.studies.figures import rate_unit

    unit, settings = rate_unit(channels.reading.symbol_rate), channels.settings
    total = solution.sum_rate[channel]
    rates = [f"{unit.show(rate, beside=total)} {unit.name}" for rate in solution.rates[channel]]
    title = (
        f"{settings.get('file') or settings['scenario']}, channel {channel}, {method}: "
        f"{unit.show(total)} {unit.name}"
    )
    power, reading, suffix = solution.power[channel], channels.reading, path.suffix.lower()
    return draw_allocation(power, rates, title, reading.power_unit, suffix, reading.tone_numbers)


def _save(
    path: Path,
    solution: Any,
    goal: "js.Goal",
    certificate: "js.Certificate | None",
    channels: Channels,
    settings: dict[str, Any],
) -> None:
    from jaxspec.cli.running import flatten
    from jaxspec.goals import Efficiency
    from jaxspec.io.saving import BITS_PER_NAT, certificate_fields, save_result
    from jaxspec.scenarios import mbit_per_second

    reading = channels.reading
    settings = channels.settings | settings
    settings |= {"power_unit": reading.power_unit, "batch_shape": reading.problem.batch_shape}
    settings["jaxspec"] = __version__
    extras = certificate_fields(certificate) if certificate else {}
    if (weighted := _weighted_sum_rate(solution, channels)) is not None:
        extras["weighted_sum_rate_bits"] = weighted * BITS_PER_NAT
    if reading.symbol_rate is not None:
        settings["symbol_rate"] = reading.symbol_rate
        extras["sum_rate_mbit_per_s"] = mbit_per_second(solution.sum_rate, reading.symbol_rate)
    if isinstance(goal, Efficiency):
        extras["efficiency_bits"] = solution.objective * BITS_PER_NAT
    save_result(path, solution, settings, extras, reading.tone_numbers, flatten(reading.problem))
