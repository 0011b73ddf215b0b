"""Fixed tensors that look random, for probing a function in directions with no special structure.

Each entry is a hash of its index. So torch's generator is left alone, and a run is repeatable on
any device. The hash squares and multiplies modulo a prime, and is not fit for statistics.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

# The prime modulus of the hash, after which the entries repeat. Raising it lengthens that period,
# until the products in ``_hash_indices`` overflow int64.
MODULUS = 1_000_003

# A prime that spreads the squares of neighbouring indices over the whole range. Another would do as
# well, but would change every probe, and so every run's iterates.
FIRST_MULTIPLIER = 7919

# A second prime by which the hash is multiplied. Changing it changes every run's iterates.
SECOND_MULTIPLIER = 104_729

# The distance between the first indices of consecutive seeds. Raising it makes longer tensors
# from neighbouring seeds share no values, and makes the seeds wrap around the modulus sooner.
SEED_STRIDE = 54_321

# A number that is uniform on an interval of this width has a variance of 1.
UNIT_VARIANCE_WIDTH = math.sqrt(12)


def signs(like: Tensor) -> Tensor:
    """Entries of −1 and +1, with the shape, the dtype and the device of ``like``."""
    parity = _hash_indices(like, first_index=1) % 2
    return (2 * parity - 1).to(like.dtype)


def scattered(like: Tensor, seed: int) -> Tensor:
    """Entries that look uniform with mean 0 and variance 1, in a tensor like ``like``."""
    hashed = _hash_indices(like, first_index=1 + SEED_STRIDE * (seed + 1))
    from_zero_to_one = (hashed * hashed % MODULUS).to(like.dtype) / MODULUS
    return (from_zero_to_one - 0.5) * UNIT_VARIANCE_WIDTH


def _hash_indices(like: Tensor, first_index: int) -> Tensor:
    """An integer below ``MODULUS`` for each entry of ``like``, counting from ``first_index``."""
    index = torch.arange(first_index, first_index + like.numel(), device=like.device) % MODULUS
    hashed = index * index * FIRST_MULTIPLIER % MODULUS
    hashed = hashed * SECOND_MULTIPLIER % MODULUS
    return hashed.reshape(like.shape)


def scattered_off_zero(like: Tensor, seed: int) -> Tensor:
    """Like ``scattered``, with sizes from 0.5 to 1.4, so that no entry is left out of a probe."""
    values = scattered(like, seed)
    return (values + values.sign()) / 2
