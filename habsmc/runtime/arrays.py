"""Plain arrays as the currency of saved state."""

import hashlib
import json
from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]

# Filters and samplers keep all their state in this form, so that it can be saved without pickle.
Arrays = dict[str, Array]


def digest(*parts: Any) -> str:
    """Return a fingerprint of numeric arrays and JSON values, stable across machines and numpy versions."""
    hasher = hashlib.blake2b(digest_size=12)
    for part in parts:
        if isinstance(part, np.ndarray):
            hasher.update(str(part.shape).encode())
            hasher.update(np.ascontiguousarray(part, dtype="<f8").tobytes())
        else:
            hasher.update(json.dumps(part, sort_keys=True, default=str).encode())
    return hasher.hexdigest()


def join_padded(blocks: list[Array]) -> Array:
    """Concatenate along the first axis, padding the other axes with NaN to the largest block."""
    shape = tuple(max(sizes) for sizes in zip(*(block.shape[1:] for block in blocks), strict=True))
    if all(block.shape[1:] == shape for block in blocks):
        return np.concatenate(blocks)
    joined = np.full((sum(map(len, blocks)), *shape), np.nan)
    row = 0
    for block in blocks:
        joined[(slice(row, row + len(block)), *map(slice, block.shape[1:]))] = block
        row += len(block)
    return joined
