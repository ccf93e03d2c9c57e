"""`solve` and `rates` for PyTorch: tensors in and out, with gradients to every input."""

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

__all__ = ["Solution", "rates", "solve"]
