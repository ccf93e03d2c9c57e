"""What the name of a column or variable says that it holds."""

import re
from typing import NamedTuple

from jaxspec.model.fields import KEYWORDS, Unit

#: The names of a column or variable that state its kind.
NAMED_KINDS = {"gain_db": "db", "path_gain_db": "db"}
NAMED_KINDS |= dict.fromkeys(("pathloss_db", "loss_db", "pl_db", "attenuation_db"), "loss-db")
# A table with a gain may list the path loss in it as well, so the gain comes first.
FIRST_GAINS = ("gain", "gain_db")
UNITLESS_LOSSES = ("pathloss", "loss")
GAINS = tuple(dict.fromkeys([*FIRST_GAINS, *NAMED_KINDS, *UNITLESS_LOSSES]))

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


class FieldName(NamedTuple):
    """One of `KEYWORDS`, and the unit after it in lower case, such as "dbm/hz", or ""."""

    keyword: str
    unit: str


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def words_in(name: str) -> list[str]:
    """The words of `noiseVar2` or "Noise var", in lower case."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]


def gain_in_name(name: str) -> str | None:
    return next((known for known in GAINS if plain_name(known) == plain_name(name)), None)


def kind_in_name(name: str) -> str | None:
    return NAMED_KINDS.get(gain_in_name(name.rpartition("/")[2]) or "")


def signal_names(matrix: str) -> list[str]:
    """`signal` for `interference`, and `signal_MR` for `interf_MR`, in the same struct or group."""
    group, slash, name = matrix.rpartition("/")
    match = re.fullmatch("[Ii]nterf(?:erence)?(?![a-z])(.*)", name)
    return [group + slash + word + match[1] for word in ("signal", "Signal")] if match else []


def axis_in_name(name: str) -> str | None:
    """The axis that a column such as `tx_id` or "Receiver" counts."""
    word = re.fullmatch(rf"{_INDEX}?(.*?)(?:node|user)?{_INDEX}?", plain_name(name))
    return AXIS_OF_WORD.get(word[1]) if word else None


def names_an_index(name: str) -> bool:
    is_plain = re.fullmatch(rf"(row|link|user)?{_INDEX}?|unnamed\d+", plain_name(name))
    return bool(plain_name(name) and (is_plain or axis_in_name(name)))


def names_notes(name: str) -> bool:
    return bool(re.fullmatch("(note|comment|remark|description)s?", plain_name(name)))


def field_in_name(name: str) -> FieldName | None:
    """The field that a column such as `mask`, "Noise (dBm/Hz)" or `min_rate_mbps` holds."""
    words = re.findall(r"[^\W_]+", name.casefold().replace("\N{GREEK SMALL LETTER MU}", "u"))
    written = "/".join(word for word in words if word != "per")
    for keyword, field in KEYWORDS.items():
        stem = keyword.removesuffix("s").replace("_", "/?")
        pattern = rf"{stem}s?(?:/?(?P<unit>{_UNITS.get(field.unit, '(?!)')}))?"
        if match := re.fullmatch(pattern, written):
            return FieldName(keyword, match["unit"] or "")
    return None


def names_a_switch(name: str) -> bool:
    return (field := field_in_name(name)) is not None and KEYWORDS[field.keyword].is_switch
