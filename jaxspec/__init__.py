"""Multi-carrier power allocation on JAX. Start with `Problem` and `solve`.

"The paper", and every numbered equation, theorem and algorithm, is S. Hayashi and Z.-Q. Luo,
"Spectrum Management for Interference-limited Multiuser Communication Systems".
"""

import importlib
from typing import Any

# Names load on first use, so that `jaxspec --help` does not wait for JAX. The stub beside this
# file lists them, for the loader and for type checkers alike.
import lazy_loader

from jaxspec import xla_flags

__version__ = "0.4.0"

xla_flags.compile_small_loops_whole()

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    # Not in the stub, or `import *` and whatever walks `dir` would need PyTorch.
    return importlib.import_module(".torch", __name__) if name == "torch" else _load(name)
