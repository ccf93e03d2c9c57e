"""Methods over a grid of scenarios, with any number of trials. See docs/sweeps.md."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
