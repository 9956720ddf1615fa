"""Random streams named by what they are for, so that no result depends on threads or on restarts."""

import zlib

import numpy as np

from habsmc.runtime.errors import InputError


def stream(seed: int, purpose: str, *indices: int) -> np.random.Generator:
    """Return an independent generator for each seed, purpose and tuple of indices, such as a step."""
    if seed < 0:
        raise InputError(f"The seed is {seed}. Give a whole number of 0 or more.")
    key = (zlib.crc32(purpose.encode()), *map(int, indices))
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
