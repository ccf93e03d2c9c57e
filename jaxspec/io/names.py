"""What a name says that a column or a variable holds. Case and punctuation are free."""

import re
from collections.abc import Callable, Container, Iterable
from typing import NamedTuple

import numpy as np

from jaxspec.model import rules
from jaxspec.model.fields import BY_TONE, KEYWORDS, Field, Unit, is_read_with
from jaxspec.model.units import from_db
from jaxspec.scenarios.dsl_binder import sinr_of_bits

#: What a file may hold beside its gains, by keyword.
STORED = KEYWORDS | {"gap": Field("gap", BY_TONE, rules.RATIO, Unit.RATIO)}

_AXIS_WORDS = {
    "tx": "tx transmitter sender source src from disturber",
    "rx": "rx receiver destination dest dst to victim",
    "tone": "tone subcarrier carrier subchannel subband sc bin",
    "batch": "batch sample trial realization realisation snapshot drop",
}
#: The words for each axis, which may also begin a label such as "tx2".
AXIS_OF_WORD = {word: axis for axis, words in _AXIS_WORDS.items() for word in words.split()}
_INDEX = r"(?:id|idx|index|no|nr|num|number)"
_POWER = r"([kmunpf]?w|db[mw])(/hz)?"
_UNITS = {
    Unit.TONE_POWER: _POWER,
    Unit.TOTAL_POWER: _POWER,
    Unit.RATIO: "db",
    Unit.RATE: r"[kmg]?((bit|nat)s?(/s|/s/hz|/symbol)?|bps(/hz)?|b/s)",
}
_HINTS = r"([hg](mat)?|beta|\w*(gains?|loss|nr))?db[mwi]?"
_HINTS += r"|hlog|rsrp|rssi?|[hg]?(abs|mag|imag)|sqrt|amp|amplitudes?|magnitudes?"
_LINEAR = {"dbm": "mw", "dbw": "w", "db": ""}


class FieldName(NamedTuple):
    """A file's `name`, as one of `STORED` and a unit in lower case, such as "dbm/hz" or ""."""

    name: str
    keyword: str
    unit: str

    @property
    def field(self) -> Field:
        return STORED[self.keyword]

    @property
    def linear_unit(self) -> str:
        unit, per, rest = self.unit.partition("/")
        return _LINEAR.get(unit, unit) + per + rest

    def linear(self, values: np.ndarray) -> np.ndarray:
        """`values` out of decibels or bits, in `linear_unit`."""
        if self.field.unit is Unit.BITS:
            return sinr_of_bits(self.name, values)
        return values if self.linear_unit == self.unit else from_db(values)


def last_part(path: str) -> str:
    """A variable's name without its struct or group. A slash in a unit stays."""
    return re.sub(r"^[^(\[]*/(?!(?i:hz|s|symbol)\b)", "", path)


def group_of(path: str) -> str:
    return path.removesuffix(last_part(path)).removesuffix("/")


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def words_in(name: str) -> list[str]:
    """The words of `noiseVar2` or "Noise var", in lower case."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]


def field_in_name(name: str) -> FieldName | None:
    """The field that a name such as `mask`, "Noise (dBm/Hz)" or `min_rate_mbps` stands for."""
    written = last_part(name).casefold().replace("\N{GREEK SMALL LETTER MU}", "u")
    words = re.findall(r"[^\W_]+", written)
    written = "/".join(word for word in words if word != "per")
    for keyword, field in STORED.items():
        stem = "(snr/?)?gap" if keyword == "gap" else keyword.removesuffix("s").replace("_", "/?")
        pattern = rf"{stem}s?(?:/?(?P<unit>{_UNITS.get(field.unit, '(?!)')}))?"
        if match := re.fullmatch(pattern, written):
            return FieldName(name, keyword, match["unit"] or "")
    return None


def fields_among(
    *scopes: Iterable[str],
    overridden: Container[str],
    station: bool = False,
    agree: Callable[[FieldName, FieldName], bool] = lambda *_: False,
) -> dict[str, FieldName]:
    """The name that sets each field which is not `overridden`. A later scope has precedence.

    Args:
        station: whether a `station` is known to be each link's, even with no budget beside it.
        agree: whether two names hold the same. Scripts keep `mask_dbm` beside `mask`.
    """
    found: dict[str, FieldName] = {}
    for scope in scopes:
        own: dict[str, FieldName] = {}
        for x in filter(None, sorted(map(field_in_name, scope), key=lambda x: bool(x and x.unit))):
            first = own.setdefault(sets := x.field.name, x)
            if first is not x and sets not in overridden and not agree(first, x):
                raise ValueError(
                    f"{first.name} and {x.name} both set {sets}; keep one, or --ignore the other"
                )
        found |= own
    present = {*found, *["station_budget"] * station, *(x for x in STORED if x in overridden)}
    return {n: x for n, x in found.items() if n not in overridden and is_read_with(n, present)}


def names_gains(name: str) -> bool:
    """Whether a column holds gains by its name alone."""
    gains = "(channel|path|power)?gains?(db)?|(path)?loss(db)?|(pl|attenuation|[hg]|[sc]i?nr)db"
    return bool(re.fullmatch(gains, plain_name(name)))


def names_a_loss(name: str) -> bool:
    words = {*words_in(name := last_part(name)), plain_name(name).removesuffix("db")}
    return bool(words & {"loss", "losses", "pathloss", "pl", "attenuation", "atten", "att", "il"})


def kind_in_name(name: str) -> str | None:
    """The kind that a name such as `H_dB` states. It is "?" if it only hints at one."""
    if re.search(r"(?i)^[a-z]\d+db$|[\W_]\d+_db|^c?l_?db$", own := last_part(name)[:200]):
        return "?"
    # In `H_10dB` or "SNR 10 dB", the decibels are those of a setting.
    own = re.sub(r"(?i)\d ?dbm?", " ", own)
    words = words_in(re.sub(r"dB|DB", " db ", re.sub("dB([mWi])(?![a-z])", " dbm ", own)))
    if {"lin", "linear"} & {*words} or words[-2:] in (["from", "db"], ["no", "db"]):
        return None
    is_known = names_gains(own) and plain_name(own).endswith("db")
    if is_known or {"db", "decibel", "decibels"} & {*words}:
        return "loss-db" if names_a_loss(own) else "db"
    is_hint = any(re.fullmatch(_HINTS, word) for word in words)
    is_hint = is_hint and not re.search(r"(?i)sq(?!rt)|(abs|mag)[\W_]?2|\^2", own)
    groups = filter(None, group_of(name).split("/"))
    return "?" if is_hint or any(map(kind_in_name, groups)) else None


def imaginary_part(real: str, names: Iterable[str]) -> str | None:
    """`H_im` for `H_re`, or `imag` for `real`, if that is among `names`."""
    group, plain = group_of(real), plain_name(last_part(real))
    parts = (re.sub("^re(al)?|re(al)?$", x, plain, count=1) for x in ("im", "imag", "imaginary"))
    wanted = {plain_name(group) + part for part in parts if part != plain}
    return next((name for name in names if plain_name(name) in wanted), None) if wanted else None


def signal_beside(matrix: str, names: Container[str]) -> str | None:
    """`signal` for `interference`, or `signal_MR` for `interf_MR`, if that is among `names`."""
    group, slash, name = matrix.rpartition("/")
    match = re.fullmatch("[Ii]nterf(?:erence)?(?![a-z])(.*)", name)
    wanted = [group + slash + word + match[1] for word in ("signal", "Signal")] if match else []
    return next((name for name in wanted if name in names), None)


def axis_in_name(name: str) -> str | None:
    """The axis that a column such as `tx_id` or "Receiver" counts."""
    word = re.fullmatch(rf"{_INDEX}?(.*?)(?:node|user)?{_INDEX}?", plain_name(name))
    return AXIS_OF_WORD.get(word[1]) if word else None


def names_an_index(name: str) -> bool:
    is_plain = re.fullmatch(rf"(row|link|user|ue)?{_INDEX}?|unnamed\d+", plain_name(name))
    return bool(plain_name(name) and (is_plain or axis_in_name(name)))


def names_notes(name: str) -> bool:
    notes = "(note|comment|remark|description)s?|freq(uency)?([kmg]?hz)?"
    return bool(re.fullmatch(notes, plain_name(name)))
