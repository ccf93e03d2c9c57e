"""The methods by name."""

import difflib
from collections.abc import Mapping
from types import MappingProxyType

from jaxspec.goals.goal import Goal
from jaxspec.goals.names import NAMED
from jaxspec.kernels.method import Method
from jaxspec.methods.auto.method import Auto
from jaxspec.methods.dual import DualDecomposition
from jaxspec.methods.equal_power import EqualPower
from jaxspec.methods.fdma_exact import ExactFDMA
from jaxspec.methods.fp import FP
from jaxspec.methods.fplinq import FPLinQ
from jaxspec.methods.gradient import Gradient
from jaxspec.methods.greedy import Greedy
from jaxspec.methods.hybrid import Hybrid
from jaxspec.methods.itlinq import ITLinQ
from jaxspec.methods.iwfa import IWFA
from jaxspec.methods.local_search import LocalSearchA, LocalSearchB
from jaxspec.methods.on_off import OnOff
from jaxspec.methods.priced import Priced
from jaxspec.methods.whole_bits.method import WholeBits
from jaxspec.methods.wmmse import WMMSE
from jaxspec.model.settings import is_hashable, lifted

#: The methods that refuse more than one tone, with their default settings.
ONE_TONE_METHODS: Mapping[str, Method] = MappingProxyType(
    {"fplinq": FPLinQ(), "greedy": Greedy(), "on-off": OnOff(), "itlinq": ITLinQ()}
)

#: The methods for the weighted sum-rate on any number of tones, with their default settings.
METHODS: Mapping[str, Method] = MappingProxyType(
    {
        "iwfa": IWFA(),
        "equal-power": EqualPower(),
        "dual-a": DualDecomposition(stepsize="a"),
        "dual-b": DualDecomposition(stepsize="b"),
        "local-a": LocalSearchA(),
        "local-b": LocalSearchB(),
        "fdma-exact": ExactFDMA(),
        "hybrid": Hybrid(),
        "wmmse": WMMSE(),
        "fp": FP(),
        "priced": Priced(),
        "gradient": Gradient(),
        "auto": Auto(),
    }
)

#: Every name that `solve` takes.
BY_NAME: Mapping[str, Method] = {**METHODS, **ONE_TONE_METHODS, "whole-bits": WholeBits()}

#: The paper's five methods with its literal settings, which suit budgets near 20 only.
#: Algorithm 1 visits the iterates 0 to 300, which is 301 steps.
PAPER_METHODS: Mapping[str, Method] = MappingProxyType(
    {
        "iwfa": IWFA(tol=1e-4, rescale=False),
        "dual-a": DualDecomposition(stepsize="a", tol=1e-4, max_steps=301, rescale=False),
        "dual-b": DualDecomposition(stepsize="b", tol=1e-4, max_steps=301, rescale=False),
        "local-a": LocalSearchA(),
        "local-b": LocalSearchB(),
    }
)


def as_method(method: str | Method) -> Method:
    if isinstance(method, str):
        if method not in BY_NAME:
            names = list(BY_NAME)
            near = difflib.get_close_matches(method.lower(), names, n=1)
            hint = f" (did you mean {near[0]!r}?)" if near else ""
            if "efficien" in method.lower():
                hint = (
                    " (it is a goal: pass goal=jaxspec.goals.Efficiency(...) to solve or compare, "
                    "or --goal efficiency)"
                )
            elif method in NAMED:
                hint = (
                    f" (it is a goal: pass goal={method!r} to solve or compare, or --goal {method})"
                )
            raise ValueError(f"method {method!r} is unknown{hint}; choose from {', '.join(names)}")
        return BY_NAME[method]
    if isinstance(method, Goal):
        raise TypeError(
            f"method is {method!r}, which is a goal; pass it as goal= to solve or compare"
        )
    if not isinstance(method, Method):
        raise TypeError(f"method is {method!r}; pass a name, or an instance such as jaxspec.IWFA()")
    if not is_hashable(method) and not is_hashable(lifted(method)[0]):
        raise TypeError(
            f"method {type(method).__name__} is not hashable, so its compiled code cannot be "
            "reused; make it a frozen dataclass whose settings are numbers, arrays, tuples or "
            "functions"
        )
    return method
