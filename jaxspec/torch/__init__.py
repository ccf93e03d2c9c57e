"""`solve` and `rates` for PyTorch: tensors in and out, with gradients to every input."""

import os as _os

try:
    import torch as _torch  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "torch":
        raise
    raise ModuleNotFoundError(
        "jaxspec.torch needs PyTorch; install it, or jaxspec's extra [torch]: in a checkout, "
        'pip install ".[torch]"',
        name="torch",
    ) from None

from jaxspec.torch.functions import Solution, rates, solve

# JAX would take three quarters of a GPU's memory at its first array, which starves PyTorch.
_CHOICES = ("PYTHON_CLIENT_ALLOCATOR", "PYTHON_CLIENT_MEM_FRACTION", "CLIENT_MEM_FRACTION")
if not any(f"XLA_{name}" in _os.environ for name in _CHOICES):
    _os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

__all__ = ["Solution", "rates", "solve"]
