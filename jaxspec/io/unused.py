"""Refuse a column, variable or sheet that is not read, if its name says that it matters."""

import difflib
import functools
import shlex
from collections.abc import Container, Sequence

from jaxspec.io import names
from jaxspec.model.fields import READ_ONLY_WITH, SETTINGS, as_flag
from jaxspec.model.words import printable

_MOST_LISTED = 30
# Words for what a keyword of `load` sets, beside the keyword itself. The narrower come first.
_WORDS = {
    "limit_gains": "interferencelimit interferencethreshold",
    "self_interference": "selfinterf",
    "station_budget": "stationpower bsbudget bspower cellbudget",
    "min_power": "pmin powermin minimumpower powerfloor minpsd psdmin",
    "min_rate": "minrate ratemin rmin target qos demand minsinr sinrmin minsnr snrmin "
    "requiredrate rreq sinrthreshold snrthreshold",
    "max_sinr": "maxsinr sinrmax sinrcap maxbit maxbits bitcap bmax bitsmax snrmax maxsnr",
    "noise": "sigma",
    "mask": "psd cap allowed forbidden blocked enabled disabled notch peakpower",
    "budget": "pmax maxpower powermax ptotal totalpower txpower",
    "weights": "weight priority priorities",
    "gap": "gammadb",
}
# Any other constraint is known by its own name, even misspelt.
_OTHERS = [x.name for x in SETTINGS.values() if x.name not in (*_WORDS, *READ_ONLY_WITH)]
_WORDS = dict.fromkeys(_OTHERS, "") | _WORDS
# Words for a part of the channel. The cell-free literature's signal is b_k.
_PARTS = {"signal", "direct", "desired", "useful", "interference", "interf", "cross", "crosstalk"}
_PARTS |= {"fext", "bk"}
IMAGINARY = {"im", "imag", "imaginary", "himag", "gimag"}
# A bare name would be read as linear, or in nats.
_UNITS = {"min_rate": "_bits", "max_sinr": " or max_sinr_db (for bits, max_bits or --max-bits)"}
_UNITS |= {"gap": " or gap_db", "mask": " or mask_dbm", "min_power": " or min_power_dbm"}


def listing(items: Sequence[str]) -> str:
    more = f" and {len(items) - _MOST_LISTED:,} more" * (len(items) > _MOST_LISTED)
    return ", ".join(printable(item[:60]) for item in items[:_MOST_LISTED]) + more


def as_ignored(*labels: str) -> str:
    return (
        f"--ignore {shlex.quote(listing([x.replace(',', '') for x in labels]).replace(', ', ','))}"
    )


def keyword_like(name: str) -> str | None:
    """The keyword of `load` that `name` resembles: `noise_var`, `Pmax`, or a misspelling."""
    found = names.field_in_name(name)
    return found.field.name if found else _keyword_in(*names.words_in(names.last_part(name))[:9])


@functools.lru_cache(1024)  # A header may number one word thousands of times.
def _keyword_in(*words: str) -> str | None:
    said = {*words, *map("".join, zip(words, words[1:], strict=False)), "".join(words)}
    said |= {word.removesuffix("s") for word in said}
    for keyword, others in _WORDS.items():
        own = names.plain_name(keyword)
        near = [word for word in said if word[:1] == own[0]]  # Heights are no weights.
        if said & {own, *others.split()} or difflib.get_close_matches(own, near, cutoff=0.85):
            return keyword
    return None


def require_no_look_alike(unused: Sequence[str], settled: Container[str]) -> None:
    """`settled` are the fields that have a value from elsewhere."""
    # A whole pair is another channel, and no part of this one.
    pairs = [(x, names.signal_beside(x, unused) or names.imaginary_part(x, unused)) for x in unused]
    paired = {name for pair in pairs if pair[1] for name in pair}
    faults = {}
    for name in (name for name in unused if name not in paired):
        keyword, words = keyword_like(name), names.words_in(names.last_part(name))
        if keyword and keyword not in settled and keyword not in READ_ONLY_WITH:
            faults[name] = (
                f"the {keyword}; if it is, pass {as_flag(keyword)}, or keep it beside the gains "
                f"under the name {keyword}{_UNITS.get(keyword, '')}"
            )
        elif not keyword and IMAGINARY.intersection(words):
            faults[name] = "an imaginary part; if it is, name the two parts real and imag"
        elif not keyword and _PARTS.intersection(words):
            faults[name] = (
                "part of the channel; if it is, save one array with the direct gains on its "
                "diagonal, or if its diagonal is self-interference, name it interference, and the "
                "direct gains signal"
            )
    for name, fault in faults.items():
        raise ValueError(
            f"{listing([name])} is not read, but looks like {fault}; if not, pass "
            + as_ignored(*faults)
        )
