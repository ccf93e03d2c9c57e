"""Curvature on the critical cone, face by face, as `checks.second_order` explains."""

from collections.abc import Iterator

import numpy as np

from jaxspec.checks.constrained.curvature import rising_move, scaled_form
from jaxspec.checks.constrained.normals import Chosen, Flags, Normals, divide
from jaxspec.checks.constrained.slopes import Slopes
from jaxspec.checks.constrained.stationarity import Balance, Direction
from jaxspec.checks.second_order import MAX_WEAK

# A face costs the tones times the cube of the moving users. A large problem gets fewer faces.
_WORK, _FEWEST_FACES = 2e9, 8
_BLUR = 1e-8


def doubts(slopes: Slopes, found: Balance) -> Iterator[Direction | None]:
    """Whatever stands against a maximum: directions that curve upward, or `None` for a mere doubt.

    If there is nothing, the point is a local maximum. That holds for any valid multipliers.
    """
    channel, side = slopes.channel, slopes.side
    if slopes.capped.any() and not channel.is_monotone:
        yield None  # Power above a cap may then be of use, in lowering another rate.
    worth = channel.worth + slopes.shared(found.multipliers)[2]
    moving = ~slopes.frozen & ((side == 0) | (abs(found.net) <= channel.tol * found.size))
    counts = (channel.counted | (worth != 0)) & slopes.earning
    listening = counts & (moving[:, None] @ slopes.gross_jacobian > 0)[:, 0]
    harms = (slopes.floors @ listening[..., None] > 0)[..., 0]
    # A link that counts for nothing can only do harm, or nothing at all.
    idle = moving & ~counts & ((~harms & (found.size == 0)) | ((side < 0) & channel.is_monotone))
    moving &= ~idle
    if not moving.any():
        return

    shares = slopes.gross_normals.scaled(divide(moving, found.size)).largest()
    strong = found.multipliers * shares > channel.tol
    weak = ~strong & (slopes.gross_normals.scaled(moving).largest() > 0) & ~_relieved(slopes, idle)
    error = found.residual if (worth != channel.worth).any() else 0.0
    form = scaled_form(slopes, worth, moving, listening, error)
    lengths = slopes.gross_normals.scaled(form.unit).largest()

    # A face is the set of weak bounds and constraints that it holds, numbered in that order.
    is_weak = np.append(moving & (side != 0), weak)
    faces: list[frozenset[int]] = [frozenset()]
    seen = set(faces)
    affordable = _WORK / (form.blocks.size * form.blocks.shape[1])
    for _ in range(int(np.clip(affordable, _FEWEST_FACES, 2**MAX_WEAK))):
        face, holds = faces.pop(), np.zeros_like(is_weak)
        holds[list(face)] = True
        free, held = moving & ~holds[: side.size].reshape(side.shape), strong | holds[side.size :]
        move, certain = rising_move(form, free, held)
        if move is not None:
            slope = divide(slopes.normals.along(move * form.unit), lengths)
            outward = np.where(is_weak & ~holds, np.append(side * move, slope), 0)
            ways = [sign for sign in (1, -1) if (sign * outward <= _BLUR).all()]
            for sign in ways:
                way = Direction(sign * move * form.unit, held, ~free, form.unit)
                yield way if certain else None
            if not ways:
                new = [x for x in _smaller_faces(face, outward) if x not in seen]
                seen.update(new)
                faces += new
        if not faces:
            return
    yield None


def _smaller_faces(face: frozenset[int], outward: np.ndarray) -> list[frozenset[int]]:
    """The faces that a path from the cone to this move could cross, with the likeliest last."""
    if (outward > _BLUR).sum() > (outward < -_BLUR).sum():
        outward = -outward
    crossed = [int(i) for i in np.argsort(outward) if abs(outward[i]) > _BLUR]
    # More than can ever be tried would only take memory. To hold all at once is a short cut.
    singly = [face | {i} for i in crossed[-(2**MAX_WEAK) :]]
    at_once = face | {i for i in crossed if outward[i] > 0}
    return [x for x in singly if x != at_once] + [at_once]


def _relieved(slopes: Slopes, idle: Flags) -> Chosen:
    """The constraints that an idle power can make room in, and that so bound no direction."""
    falling = slopes.normals.scaled(idle & (slopes.side >= 0))
    rising = Normals(*(-x for x in slopes.normals.scaled(idle & (slopes.side <= 0))))
    return (falling.largest() > 0) | (rising.largest() > 0)
