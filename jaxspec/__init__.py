"""Multi-carrier power allocation on JAX. Start with `Problem` and `solve`."""

# Names load on first use, so that `jaxspec --help` does not wait for JAX. The stub beside this
# file lists them, for the loader and for type checkers alike.
import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
