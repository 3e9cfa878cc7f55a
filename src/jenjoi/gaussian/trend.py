"""The deterministic trend: seasonal harmonics, a daily or weekly profile, and a regression on covariates."""

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from scipy import sparse

_FOLDS = 4
_HARMONICS = 8
_FEWEST_CYCLES = 2  # In a single cycle, weather cannot be told from season.
_MOST_PROFILE_VALUES, _LEAST_PROFILE_GAIN = 2**23, 0.01  # The gain is a share of the variance.


class Trend(struct.PyTreeNode):
    """centre = `waves`ᵀ w(t) + `profile`[t] + `slopes` · given(t), and log size = `log_size`ᵀ w(t).

    w holds a one, and then the sine and the cosine of each of the `periods`, which are in frames.

    Attributes:
        waves: The harmonics' coefficients, `(wave, values)`.
        slopes, usual: With auxiliary fields that vary in time: each value's regression on them in its own
            cell, and their means there; `(field, values)`.
        profile: The mean day or week that remains after the harmonics, `(frame, values)`. It repeats.
    """

    periods: tuple[float, ...] = struct.field(pytree_node=False)
    waves: Array
    log_size: Array
    slopes: Array | None = None
    usual: Array | None = None
    profile: Array | None = None

    def at(self, frame: Array, auxiliary: Array | None = None) -> tuple[Array, Array]:
        """The mean, `(values,)`, and the anomaly's scale at `frame`. `auxiliary` is `(field, *space)`."""
        basis = self.harmonics_at(frame)
        centre = jnp.matmul(basis, self.waves, precision="highest")
        if self.profile is not None:
            centre += jnp.asarray(self.profile)[jnp.asarray(frame, jnp.int32) % len(self.profile)]
        if auxiliary is not None and self.slopes is not None and self.usual is not None:
            given = jnp.tile(auxiliary.reshape(len(auxiliary), -1), len(centre) // auxiliary[0].size)
            centre += jnp.sum(self.slopes * jnp.nan_to_num(given - self.usual), axis=0)
        return centre, jnp.exp(jnp.sum(basis * self.log_size))

    def harmonics_at(self, frame: Array) -> Array:
        """The harmonic basis w(t) at a `frame` number, `(wave,)`."""
        phase = 2 * np.pi * (jnp.asarray(frame, jnp.float32) / np.array(self.periods, np.float32) % 1)
        return jnp.append(jnp.float32(1), jnp.stack([jnp.sin(phase), jnp.cos(phase)], axis=-1))

    @property
    def has_seasons(self) -> bool:
        return bool(self.periods) or self.profile is not None

    def without_seasons(self) -> "Trend":
        return self.replace(periods=(), waves=self.waves[:1], log_size=self.log_size[:1], profile=None)

    @classmethod
    def fit(
        cls,
        fields: np.ndarray,
        frames: np.ndarray,
        cycles: list[float],
        auxiliary: np.ndarray | None = None,
        day: int = 0,
    ) -> tuple["Trend", np.ndarray]:
        """Fit to `fields`, `(time, values)`, at the `frames` numbers. Also returns the scaled anomalies.

        `cycles` are the candidate periods and `day` the length of a day (0 if not whole), both in frames.
        """
        periods, waves, rest = harmonics(fields, frames, cycles)
        profile = _profile(rest, frames, day) if day else None
        rest = rest if profile is None else rest - profile[frames % len(profile)]
        slopes = usual = None
        if auxiliary is not None:
            given = np.tile(
                auxiliary.reshape(*auxiliary.shape[:2], -1), rest.shape[1] // auxiliary[0, 0].size
            )
            usual = np.ma.masked_invalid(given).mean(axis=0).filled(0)
            given = np.nan_to_num(given - usual)
            gram, cross = np.einsum("tfv,tgv->vfg", given, given), np.einsum("tfv,tv->vf", given, rest)
            slopes = np.einsum("vfg,vg->fv", np.linalg.pinv(gram, 1e-6, hermitian=True), cross)
            rest = rest - np.einsum("tfv,fv->tv", given, slopes)
        squares = np.mean(rest**2, axis=1, keepdims=True)
        log_size = harmonics(np.log(squares + 1e-2 * squares.mean() + 1e-20) / 2, frames, cycles)[1][:, 0]
        log_size[0] = 0
        rest = rest / np.exp(design(periods, frames) @ log_size)[:, None]
        arrays = (
            None if x is None else jnp.asarray(x, jnp.float32)
            for x in (waves, log_size, slopes, usual, profile)
        )
        return cls(periods, *arrays), rest.astype(np.float32)  # type: ignore[arg-type]


def _profile(series: np.ndarray, frames: np.ndarray, day: int) -> np.ndarray | None:
    """The low-rank mean day plus mean week of `series`, each only if it explains enough; else None."""
    profile, least = None, _LEAST_PROFILE_GAIN * np.mean(series**2)
    for period, rows in ((day, day), (7 * day, 7)):
        if (
            period == 1
            or np.ptp(frames) + 1 < _FEWEST_CYCLES * period
            or period * series.shape[1] > _MOST_PROFILE_VALUES
        ):
            continue
        mean, gain = _repeating(series, frames, period, rows)
        if gain > least:
            series = series - mean[frames % period]
            profile = mean if profile is None else mean + np.tile(profile, (7, 1))
    return profile


def _repeating(series: np.ndarray, frames: np.ndarray, period: int, rows: int) -> tuple[np.ndarray, float]:
    """The mean cycle of length `period`, `(period, series)`, and the variance that it explains out of sample.

    It is reshaped to `rows` rows, and each singular value is shrunk by its split-half reliability.
    """
    slots = frames // period % 2 * period + frames % period
    members = sparse.csr_array(
        (np.ones(len(slots), np.float32), (slots, np.arange(len(slots)))), (2 * period, len(slots))
    )
    sums, counts = (members @ series).reshape(2, period, -1), members.sum(axis=1).reshape(2, period, 1)
    halves = (sums / np.maximum(counts, 1)).reshape(2, rows, -1)
    own = shared = np.zeros(1)
    for seen, unseen in (halves, halves[::-1]):
        left, sizes, right = np.linalg.svd(seen, full_matrices=False)
        own, shared = own + sizes**2, shared + sizes * np.sum(left.T @ unseen * right, axis=1)
    reliability = np.clip(shared / (own + 1e-30), 0, 1)
    whole = (sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)).reshape(rows, -1)
    left, sizes, right = np.linalg.svd(whole, full_matrices=False)
    mean = left * (sizes * 2 * reliability / (1 + reliability)) @ right  # The Spearman-Brown formula.
    return mean.reshape(period, -1).astype(np.float32), float(np.sum(reliability * shared) / halves.size)


def design(periods: tuple[float, ...], frames: np.ndarray) -> np.ndarray:
    """The harmonic regression's design matrix: w(t) at each of the `frames`, `(time, wave)`."""
    phase = 2 * np.pi * (frames[:, None] / np.array(periods) % 1)
    waves = np.stack([np.sin(phase), np.cos(phase)], axis=-1).reshape(len(frames), 2 * len(periods))
    return np.column_stack([np.ones(len(frames)), waves]).astype(np.float32)


def harmonics(
    series: np.ndarray,
    frames: np.ndarray,
    cycles: list[float],
    fewest: int = _FEWEST_CYCLES,
    count: int = _HARMONICS,
    least_share: float = 0.0,
) -> tuple[tuple[float, ...], np.ndarray, np.ndarray]:
    """Harmonic regression of `series`, `(time, series)`: periods, coefficients `(wave, series)`, residuals.

    Each of the `cycles` that the record spans `fewest` times has `count` harmonics. Each harmonic is shrunk
    to a share from blocked cross-validation, and is zero unless that is over `least_share`.
    """
    long_enough = [cycle for cycle in cycles if np.ptp(frames) >= fewest * cycle]
    periods = tuple(c / k for c in long_enough for k in range(1, count + 1) if c / k >= 2)
    folds, waves = np.arange(len(frames)) * _FOLDS // len(frames), design(periods, frames)
    constant = series.mean(axis=0)
    rest, coefficients = series - constant, []
    for pair in np.moveaxis(waves[:, 1:].reshape(len(frames), len(periods), 2), 1, 0):
        centre = pair.mean(axis=0)
        parts = [(pair - centre)[folds == k] for k in range(_FOLDS)]
        grams = np.array([x.T @ x for x in parts]) + np.eye(2, dtype=np.float32) / _FOLDS
        crosses = np.array([x.T @ rest[folds == k] for k, x in enumerate(parts)])
        unseen = np.linalg.solve(grams.sum(axis=0) - grams, crosses.sum(axis=0) - crosses)
        share = np.clip(np.vdot(unseen, crosses) / (np.vdot(unseen, grams @ unseen) + 1e-30), 0, 1)
        share *= share > least_share
        coefficients.append(share * np.linalg.solve(grams.sum(axis=0), crosses.sum(axis=0)))
        rest, constant = rest - (pair - centre) @ coefficients[-1], constant - centre @ coefficients[-1]
    return periods, np.concatenate([constant[None], *coefficients]), rest
