import jax
import numpy as np
import pytest
from checks import reference

import jaxspec as js


@pytest.fixture(scope="session")
def planted():
    return reference.plant(seed=0, count=reference.BATCH, weak=0.3)


@pytest.fixture(scope="session")
def wireless():
    """The paper's scenario, in the shape of the best-known file so that both compile once."""
    parts = [js.scenarios.wireless(jax.random.key(1), 100, distance=d) for d in (0.02, 0.2)]
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)
