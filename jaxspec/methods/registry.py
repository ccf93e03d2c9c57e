"""The methods by name."""

import difflib
from collections.abc import Mapping
from types import MappingProxyType

from jaxspec.kernels.method import Method
from jaxspec.methods.auto.method import Auto
from jaxspec.methods.dual import DualDecomposition
from jaxspec.methods.fdma_exact import ExactFDMA
from jaxspec.methods.gradient import Gradient
from jaxspec.methods.hybrid import Hybrid
from jaxspec.methods.iwfa import IWFA
from jaxspec.methods.local_search import LocalSearchA, LocalSearchB
from jaxspec.methods.priced import Priced
from jaxspec.methods.wmmse import WMMSE

#: Each name that `solve` takes, with its default settings.
METHODS: Mapping[str, Method] = MappingProxyType(
    {
        "iwfa": IWFA(),
        "dual-a": DualDecomposition(stepsize="a"),
        "dual-b": DualDecomposition(stepsize="b"),
        "local-a": LocalSearchA(),
        "local-b": LocalSearchB(),
        "fdma-exact": ExactFDMA(),
        "hybrid": Hybrid(),
        "wmmse": WMMSE(),
        "priced": Priced(),
        "gradient": Gradient(),
        "auto": Auto(),
    }
)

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
        if method not in METHODS:
            near = difflib.get_close_matches(method.lower(), METHODS, n=1)
            hint = f" (did you mean {near[0]!r}?)" if near else ""
            raise ValueError(
                f"method {method!r} is unknown{hint}; choose from {', '.join(METHODS)}"
            )
        return METHODS[method]
    if not isinstance(method, Method):
        raise TypeError(f"method is {method!r}; pass a name, or an instance such as jaxspec.IWFA()")
    try:
        hash(method)
    except TypeError:
        raise TypeError(
            f"method {type(method).__name__} is not hashable, so its compiled code cannot be "
            "reused; make it a frozen dataclass whose settings are numbers, tuples or functions"
        ) from None
    return method
