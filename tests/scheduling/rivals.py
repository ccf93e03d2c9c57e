"""Three links of which only one can send at a time, so that the best schedule has a closed form."""

import numpy as np

import jaxspec as js

ALONE = np.array([1.0, 2.0, 4.0])
# It gives the slot to the link with the most weight times rate, and compiles quickly.
METHOD = "itlinq"


def arrays(alone=ALONE):
    """`alone` is each link's rate while it sends, `[..., 3]`."""
    noise = 1 / np.expm1(alone)[..., None, :]
    return {"noise": noise, "crosstalk": 1e6 * (1 - np.eye(3))[None], "budget": np.ones(3)}


def rivals(alone=ALONE, **more):
    return js.Problem(**arrays(alone) | more)


def fading(seed, *batch):
    """Rates alone, under Rayleigh fading."""
    return np.log1p(np.random.default_rng(seed).exponential(size=(*batch, 3)) * np.expm1(ALONE))
