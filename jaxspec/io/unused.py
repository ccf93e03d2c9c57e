"""What a file holds but the problem does not, and whether its name says that it matters."""

import difflib
import functools
from collections.abc import Container, Sequence

from jaxspec.io.names import field_in_name, plain_name, signal_names, words_in
from jaxspec.model.fields import KEYWORDS, READ_ONLY_WITH, SETTINGS, as_flag
from jaxspec.model.words import printable

_MOST_LISTED = 30
# Words for what a keyword of `load` sets, beside the keyword itself. The narrower come first.
_WORDS = {
    "self_interference": "selfinterf",
    "station_budget": "stationpower bsbudget bspower cellbudget",
    "min_rate": "minrate ratemin rmin target qos demand minsinr sinrmin",
    "max_sinr": "maxsinr sinrmax sinrcap maxbit maxbits bitcap bmax",
    "noise": "sigma",
    "mask": "psd cap allowed forbidden blocked enabled disabled notch",
    "budget": "pmax maxpower powermax ptotal totalpower txpower",
    "weights": "weight priority priorities",
    "gap": "gap",
}
# Any other constraint is known by its own name, even misspelt.
_OTHERS = [x.name for x in SETTINGS.values() if x.name not in (*_WORDS, *READ_ONLY_WITH)]
_WORDS = dict.fromkeys(_OTHERS, "") | _WORDS
# Words for a part of the channel, which the array of gains must hold whole.
_PARTS = {"signal", "direct", "desired", "useful", "interference", "interf", "cross", "crosstalk"}
_PARTS |= {"fext", "imag", "imaginary", "bk"}  # The cell-free literature's signal is b_k.


def listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" * (len(names) > _MOST_LISTED)
    return ", ".join(printable(name[:60]) for name in names[:_MOST_LISTED]) + more


def keyword_like(name: str) -> str | None:
    """The keyword of `load` that `name` resembles: `noise_var`, `Pmax`, or a misspelling."""
    if field := field_in_name(name):
        return KEYWORDS[field.keyword].name
    return _keyword_in(*words_in(name))


@functools.lru_cache(1024)  # A header may number one word thousands of times.
def _keyword_in(*words: str) -> str | None:
    said = {*words, *map("".join, zip(words, words[1:], strict=False)), "".join(words)}
    for keyword, others in _WORDS.items():
        own = plain_name(keyword)
        if said & {own, *others.split()} or difflib.get_close_matches(own, [*said], cutoff=0.85):
            return keyword
    return None


def doubts_about_unused(unused: Sequence[str], settled: Container[str]) -> list[str]:
    """Warnings of the `unused` names that look like part of the problem.

    Args:
        settled: the fields and settings that have a value from elsewhere.
    """
    parts: list[str] = []
    alike: dict[str, list[str]] = {}
    # A whole pair of signal and interference is another channel, and no part of this one.
    names = set(unused)
    pairs = {x for name in names for y in names.intersection(signal_names(name)) for x in (name, y)}
    for name in (name for name in unused if name not in pairs):
        last = name.rpartition("/")[2]
        if (keyword := keyword_like(last)) is None:
            parts += [name] * bool(_PARTS.intersection(words_in(last)))
        elif keyword not in settled and keyword not in READ_ONLY_WITH:
            alike.setdefault(keyword, []).append(name)
    doubts = [
        f"{listing(like)} is not used; if that is the {keyword}, pass {as_flag(keyword)}"
        + f", or keep it beside the gains under the name {keyword}" * (keyword in KEYWORDS)
        for keyword, like in alike.items()
    ]
    if parts:
        doubts.append(
            f"{listing(parts)} is not used, though it looks like part of the channel; the gains "
            "are one array, with the direct gains on its diagonal and the cross gains off it, so "
            "save that alone; or if its diagonal is self-interference, name it interference, and "
            "the direct gains signal"
        )
    return doubts
