"""The variance-preserving noise schedule of the paper: x_t = a(t) x₀ + b(t) ε."""

import numpy as np

_LAST_SCALE = np.sqrt(1e-3)
_NOISE_FLOOR = 1e-3
_END_TIME = 1e-3


def cosine_schedule(steps: int) -> np.ndarray:
    """Rows (a, b) at `steps + 1` equally spaced times from 1 down to 0.001.

    a = cos(t · arccos √0.001) and b = √(1 − a² + 10⁻⁶).
    """
    scale = np.cos(np.linspace(1, _END_TIME, steps + 1) * np.arccos(_LAST_SCALE))
    return np.stack([scale, np.sqrt(1 - scale**2 + _NOISE_FLOOR**2)], axis=1).astype(np.float32)
