"""The one table of a problem's fields. `Problem`, the files and the flags all follow it.

A new field is a row here, and a keyword of `Problem`, `from_gains`, `load` and `jaxspec.torch`.
This imports no arrays, so that `jaxspec --help` does not wait for JAX.
"""

import enum
from collections.abc import Container, Iterator
from typing import NamedTuple

from jaxspec.model import rules

BY_TONE = ("tone", "user")


class Unit(enum.Enum):
    """What a field measures, which decides how text for it is read and how it is shown."""

    NUMBER = enum.auto()
    RATIO = enum.auto()  # linear, or written in dB
    RATE = enum.auto()  # nats in Python, bits in results
    TONE_POWER = enum.auto()  # A density is multiplied by one tone's width,
    TOTAL_POWER = enum.auto()  # and here by that of all tones.
    BITS = enum.auto()  # an SINR, written as the bits that it carries


class Field(NamedTuple):
    """One argument of `Problem`.

    Attributes:
        axes: those after the batch. An axis other than tone, user, tx and rx comes last, and has
            the length that the arguments give it.
        metavar, help: of its flag. Without help it has none, and no variable beside raw gains,
            so a constraint's fields need it. A switch has no metavar.
        constraint: the constraint that it belongs to, named after one of its fields. The fields
            of a constraint are given together, removed together, and saved with a result, and a
            method that does not honour it refuses it. So self-interference counts as one.
        meaning: what an error asks for, if the rest of its constraint is given without it.
        read_only_with: without any of these fields, a file's variable or column of this name is
            taken for something else, such as a place or a count.
        version: the first format version that has it. In an older result, the name is the user's.
        static: whether it is like a shape: the same for every channel, and never traced.
    """

    name: str
    axes: tuple[str, ...]
    rule: rules.Rule
    unit: Unit
    metavar: str = ""
    help: str = ""
    required: bool = False
    constraint: str | None = None
    meaning: str = ""
    read_only_with: tuple[str, ...] = ()
    version: int = 1
    static: bool = False

    @property
    def is_power(self) -> bool:
        return self.unit in (Unit.TONE_POWER, Unit.TOTAL_POWER)

    @property
    def is_switch(self) -> bool:
        return self.rule is rules.SWITCH

    @property
    def result_name(self) -> str:
        return f"{self.name}_bits" if self.unit is Unit.RATE else self.name


_TABLE = (
    Field(
        "noise",
        BY_TONE,
        rules.POSITIVE,
        Unit.TONE_POWER,
        metavar="POWER",
        help="Noise on one tone: 1e-13, -100dBm or -140dBm/Hz.",
        required=True,
    ),
    Field("crosstalk", ("tone", "tx", "rx"), rules.NON_NEGATIVE, Unit.RATIO, required=True),
    Field(
        "budget",
        ("user",),
        rules.NON_NEGATIVE,
        Unit.TOTAL_POWER,
        metavar="POWER",
        help="Total power: 30, 23dBm or 110mW.",
        required=True,
    ),
    Field(
        "weights",
        ("user",),
        rules.NON_NEGATIVE,
        Unit.NUMBER,
        metavar="NUMBERS",
        help="Each user's weight in the goal.",
    ),
    Field(
        "mask",
        BY_TONE,
        rules.CAP,
        Unit.TONE_POWER,
        metavar="POWER",
        help="The most power on one tone.",
    ),
    Field(
        "min_power",
        BY_TONE,
        rules.NON_NEGATIVE,
        Unit.TONE_POWER,
        metavar="POWER",
        help="The least power on one tone. With --max-tones or --orthogonal, it may be 0 too.",
        constraint="min_power",
        version=5,
    ),
    Field(
        "min_rate",
        ("user",),
        rules.TARGET,
        Unit.RATE,
        metavar="RATE",
        help="Each user's least rate: 1Mbit/s, or 2bit or 1.4nat a symbol.",
        constraint="min_rate",
        version=2,
    ),
    Field(
        "max_sinr",
        BY_TONE,
        rules.SINR_CAP,
        Unit.RATIO,
        metavar="RATIO",
        help="Or that cap as an SINR: 30dB, or linear.",
        constraint="max_sinr",
        version=2,
    ),
    Field(
        "station",
        ("user",),
        rules.STATION,
        Unit.NUMBER,
        metavar="NUMBERS",
        help="Each link's station, from 0: 0,0,1.",
        constraint="station",
        meaning="each link's station, such as 0,0,1",
        read_only_with=("station_budget", "orthogonal"),
        version=2,
        static=True,
    ),
    Field(
        "station_budget",
        ("station",),
        rules.SHARED_BUDGET,
        Unit.TOTAL_POWER,
        metavar="POWER",
        help="What a station's links spend together: 38dBm.",
        constraint="station",
        meaning="the most that each station may spend",
        version=2,
    ),
    Field(
        "self_interference",
        BY_TONE,
        rules.NON_NEGATIVE,
        Unit.RATIO,
        metavar="RATIO",
        help="The gain by which a link's own power adds to its interference: 0.3 or -5dB. On a "
        "scenario or a saved problem, it is over the direct gain.",
        constraint="self_interference",
        version=3,
    ),
    Field(
        "limit_gains",
        ("tone", "user", "limit"),
        rules.NON_NEGATIVE,
        Unit.RATIO,
        metavar="RATIOS",
        help="What each link's power counts in a limit: -90dB,-95dB. Put ; between limits.",
        constraint="limit",
        meaning="what each link's power counts in each limit",
        version=3,
    ),
    Field(
        "limit",
        ("limit",),
        rules.SHARED_BUDGET,
        Unit.TOTAL_POWER,
        metavar="POWER",
        help="The most that each limit's sum over links and tones may be: -100dBm.",
        constraint="limit",
        meaning="the most that each limit's sum may be",
        read_only_with=("limit_gains",),
        version=3,
    ),
    Field(
        "max_tones",
        ("user",),
        rules.TONE_COUNT,
        Unit.NUMBER,
        metavar="NUMBERS",
        help="The most tones on which a link sends: 1.",
        constraint="max_tones",
        version=4,
    ),
    Field(
        "orthogonal",
        (),
        rules.SWITCH,
        Unit.NUMBER,
        help="The links of a station never share a tone. With no stations, no two links do.",
        constraint="orthogonal",
        version=4,
        static=True,
    ),
)

FIELDS = {field.name: field for field in _TABLE}
#: The pytree's leaves: the fields that have a batch.
ARRAYS = {field.name: field for field in _TABLE if not field.static}
#: Each constraint, with the names of its fields.
PARTS = {
    name: tuple(field.name for field in _TABLE if field.constraint == name)
    for name in (field.constraint for field in _TABLE)
    if name
}
READ_ONLY_WITH = {field.name: field.read_only_with for field in _TABLE if field.read_only_with}


def _keywords() -> Iterator[tuple[str, Field]]:
    # The plain powers come first.
    for field in sorted(_TABLE, key=lambda x: bool(x.constraint) or not x.is_power):
        if field.name == "max_sinr":
            help = "The most bits on one tone: 15."
            yield "max_bits", field._replace(unit=Unit.BITS, metavar="BITS", help=help)
        if field.help:
            yield field.name, field


#: The keywords of `load` that set a field, and so the flags, each with that field.
KEYWORDS = dict(_keywords())
#: Those of them that set a constraint.
SETTINGS = {keyword: field for keyword, field in KEYWORDS.items() if field.constraint}


def is_set(value: object) -> bool:
    """Whether a field is there. A switch that is off is not."""
    return value is not None and value is not False


def is_read_with(name: str, present: Container[str]) -> bool:
    """Whether a file's `name` is that field, if the file or the user gives those `present`."""
    return name not in READ_ONLY_WITH or any(x in present for x in READ_ONLY_WITH[name])


def as_flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def require_whole_constraints(present: Container[str], *, as_flags: bool = False) -> None:
    """Raise if only some fields of a constraint are `present`."""
    for parts in PARTS.values():
        given = [name for name in parts if name in present]
        if given == ["station"] and "orthogonal" in present:
            continue  # As in an uplink, its links share the tones and no budget.
        if given and (missing := [name for name in parts if name not in present]):
            wanted = as_flag(missing[0]) if as_flags else missing[0]
            raise ValueError(
                f"{given[0]} is given without {missing[0]}; pass {wanted}, "
                f"{FIELDS[missing[0]].meaning}"
            )
