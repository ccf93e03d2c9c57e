"""The one compiler flag that importing jaxspec sets. It must not import JAX, which is slow."""

import os

import jaxlib

SMALL_LOOPS = "xla_cpu_small_while_loop_byte_threshold"


def compile_small_loops_whole() -> None:
    """Have JAX 0.10 and 0.11 compile a loop of small kernels as one function, as 0.12 does.

    Otherwise starting the kernels takes most of a search's time. XLA takes this option only from
    `XLA_FLAGS`, which it reads when the first array is made.
    """
    flags = os.environ.get("XLA_FLAGS", "").strip()
    names_a_file = flags and not flags.startswith("-")
    if jaxlib.__version__.startswith(("0.10.", "0.11.")) and not (
        SMALL_LOOPS in flags or names_a_file
    ):
        os.environ["XLA_FLAGS"] = (
            f"--xla_backend_extra_options={SMALL_LOOPS}=100000000 {flags}".strip()
        )
