"""From the places of transmitters and receivers to the distances between them."""

from jaxtyping import ArrayLike

from jaxspec.model import validation as v

LENGTH = v.Rule(v.RATIO.accepts, "use a positive, finite length")


def squared_distances(transmitters: ArrayLike, receivers: ArrayLike) -> v.Values:
    """`[..., tx, rx]`, from two arrays `[..., K, dimensions]`, which are checked."""
    tx, rx = v.as_values("transmitters", transmitters), v.as_values("receivers", receivers)
    if tx.ndim < 2:
        raise ValueError(f"transmitters has shape {tx.shape}; it must be [..., user, coordinate]")
    v.require_trailing("receivers", rx, tx.shape[-2:], "user, coordinate", broadcast=False)
    v.common_batch(transmitters=tx.shape[:-2], receivers=rx.shape[:-2])
    v.require("transmitters", tx, v.FINITE)
    v.require("receivers", rx, v.FINITE)
    squared = ((tx[..., :, None, :] - rx[..., None, :, :]) ** 2).sum(-1)
    apart = v.Rule(v.RATIO.accepts, "a transmitter and a receiver cannot be at the same place")
    v.require("distance", squared, apart)
    return squared
