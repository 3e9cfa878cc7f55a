"""Adaptive additive inflation and the observation-error variance, both estimated from the innovations d.

    d ~ N(0, S),   S = H (the ensemble's covariance + a(x) C) Hᵀ + r R

a is the added model-error variance, C the static covariance of unit variance, and r a factor on the stated R.
Both are fitted by maximum likelihood, after Dee (1995). With W = 1 / diag(S) in the place of S⁻¹,
the scores are

    T = ‖C^(1/2) Hᵀ W d‖²   and   U = ‖(r R)^(1/2) W d‖²,

less their means. Model error is correlated in space and from window to window, and observation error is not.
So r follows from the part of U that T and its lag-one product do not explain, and a from local sums of T.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.grid.blocks import Blocks
from jenjoi.linalg.covariance import Covariance
from jenjoi.linalg.ensemble import anomalies
from jenjoi.linalg.kalman import LinearObservations
from jenjoi.linalg.krylov import ratio, root

SIGNALS, PROBES = 2, 10  # Draws from C, for T's slope in a; and null innovations, for T's mean and variance.
# The values that a may take. The last is the variance between two independent states of the climate.
_LEVELS = np.append(0, 2.0 ** np.arange(-20, 1.5, 0.5)).astype(np.float32)
# The prior probability per window that a lasting error begins or ends. A transient one needs both at once.
_SWITCH = 1e-3
_HORIZON = 200  # Windows over which r is taken to stay the same.
_SMALLEST_FACTOR = 0.01
_CHANCE = 3.0  # Standard deviations.


class Errors(NamedTuple):
    """The running estimates of the additive inflation a and of the factor r on R.

    Attributes:
        levels: The probability of each of `_LEVELS` as a's lasting value, `(*nodes, level)`.
        noise: Three sums over windows: the precision of the estimate of r − 1, precision × that estimate, and
            precision × the ratio of forecast variance to observation-error variance.
        direction: Hᵀ W d / √T of the last window with observations, `(channel, *space)`.
    """

    levels: Array
    noise: Array
    direction: Array

    @classmethod
    def unknown(cls, nodes: tuple[int, ...], field: tuple[int, ...]) -> "Errors":
        levels = jnp.zeros((*nodes, len(_LEVELS)), jnp.float32).at[..., 0].set(1)
        return cls(levels, jnp.zeros(3, jnp.float32), jnp.zeros(field, jnp.float32))

    @property
    def factor(self) -> Array:
        """The posterior mean of r, if the given variance is wrong.

        A priori the noise's variance and the forecast's are each uncertain by their own size. So an excess
        that either could explain goes to the larger.
        """
        precision, excess, forecast = self.noise
        return jnp.maximum(1 + excess / (1 + precision + ratio(forecast**2, precision)), _SMALLEST_FACTOR)

    @property
    def applied(self) -> Array:
        """The r that the filter uses. It stays at 1 until its Bayes factor is beyond chance."""
        precision, excess, forecast = self.noise
        sharpness = ratio(precision, 1 + ratio(forecast**2, precision))
        evidence = ratio(excess, precision) ** 2 * sharpness**2 / (1 + sharpness) - jnp.log1p(sharpness)
        return 1 + jax.nn.sigmoid((evidence - _CHANCE**2) / 2) * (self.factor - 1)


class Probes(NamedTuple):
    """Standard normal `noise` at each observation, else zero; and `signals` from C, constant in time."""

    noise: Array
    signals: Array


def estimated(
    known: Errors,
    misfits: Array,
    operator: LinearObservations,
    probes: Probes,
    static: Covariance,
    blocks: Blocks,
    tolerance: Array | float,
) -> tuple[Array, Errors]:
    """The additive inflation a, `(*space)`, and `known` updated by the members' innovations, `misfits`.

    T's expected value is multiplied by `tolerance`, so that a T that large draws no inflation.
    """
    found = _scores(known.factor, misfits, operator, probes, static, blocks)
    after = _with_noise(known, found)
    # T's mean was drawn with the old r, and this share of it is the noise's.
    white = jnp.minimum(ratio(found.coupling, _sizes(found.overall)[2]), 1) / known.factor
    observed, slope, expected = _sizes(found.local)
    # For independent zero-mean Gaussians, Var ‖z‖² = 2 E (zᵢ · zⱼ)². The uncertainty of r adds to that.
    owners = _owners(len(misfits))
    apart = np.pad(owners[:, None] != owners, (1 + SIGNALS, 0))
    scatter = 2 * (1 + 1 / PROBES) * jnp.sum(apart * found.local**2, axis=(-2, -1)) / int(apart.sum())
    scatter = ratio(scatter, expected**2) + white**2 / (1 + after.noise[0])
    expected *= tolerance * (1 + white * (after.factor - known.factor))
    # Far from any observation, all of these are rounding error.
    degrees = jnp.where(slope > 1e-4 * slope.max(), ratio(jnp.float32(2), scatter), 0)
    added, levels = _lacking(*jax.lax.stop_gradient((known.levels, observed, expected, slope, degrees)))
    return blocks.on_cells(added[..., None])[0], after._replace(levels=levels)


class _Scores(NamedTuple):
    """One window's statistics. z is Hᵀ W of the innovation, the signals and the probes, in that order.

    Attributes:
        overall, local: zᵢᵀ C zⱼ, over the domain and around each node.
        direction, smoothed: The innovation's z, and C z.
        share: The noise's share of each innovation's variance, and zero where there is none.
        squares: W d², whose mean is 1.
        size: The sum of `squares` over its 3σ upper bound, and at least 1.
        coupling: The rise of U per unit of a, which is also that of T per unit of r.
    """

    overall: Array
    local: Array
    direction: Array
    smoothed: Array
    share: Array
    squares: Array
    size: Array
    coupling: Array


def _scores(
    factor: Array,
    misfits: Array,
    operator: LinearObservations,
    probes: Probes,
    static: Covariance,
    blocks: Blocks,
) -> _Scores:
    members, seen, noise = len(misfits), probes.noise[0] != 0, factor * operator.variance
    departures = anomalies(misfits) * ((members + 1) / (members - 1)) ** 0.5
    weight, count = seen / (noise + jnp.mean(departures**2, axis=0)), seen.sum()
    innovation, signals = misfits.mean(axis=0), operator.forward(probes.signals)
    squares, share = weight * innovation**2, weight * noise
    size = jnp.maximum(squares.sum() / (count + _CHANCE * jnp.sqrt(2.0 * count) + 1), 1)
    # Clip the innovations, so that one outlier draws no inflation. In the null, a member is the truth.
    limit = _CHANCE * jnp.sqrt(size / jnp.where(seen, weight, 1))
    null = departures[_owners(members)] + jnp.sqrt(noise) * probes.noise
    vectors = jnp.concatenate([jnp.clip(innovation, -limit, limit)[None], signals, null])
    # An error changes little within a window, so its frames are added up.
    z = operator.adjoint(weight * vectors).sum(axis=1, keepdims=True)
    smoothed = static.last_frames(1)(z)
    sums, coupling = blocks.sums(z, smoothed), jnp.sum(share * weight * jnp.mean(signals**2, axis=0))
    overall = sums.sum(axis=range(sums.ndim - 2))
    return _Scores(
        overall, blocks.around_nodes(sums), z[0, 0], smoothed[0, 0], share, squares, size, coupling
    )


def _with_noise(known: Errors, found: _Scores) -> Errors:
    """`known` with this window's estimate of r: U's excess, less the part that T shows to be the model's."""
    (observed, slope, expected), seen = _sizes(found.overall), found.share.any()
    lagged = root(observed) * jnp.sum(known.direction * found.smoothed)
    # Were the error the same in both windows, each of the two lagged products would rise as T does.
    leak = ratio(found.coupling, (1 + 2 * known.direction.any()) * slope)
    excess = jnp.sum(found.share * (found.squares - 1)) - leak * (observed - expected + 2 * lagged)
    information = jnp.sum(found.share**2)
    sensitivity = information - leak * found.coupling
    forecast = ratio(found.share.sum() - information, information)
    # Innovations beyond their 3σ bound give a less precise estimate.
    gain = ratio(sensitivity, 2 * information * (found.size * known.factor) ** 2)
    terms = [sensitivity, (known.factor - 1) * sensitivity + known.factor * excess, sensitivity * forecast]
    return known._replace(
        noise=(1 - seen / _HORIZON) * known.noise + gain * jnp.stack(terms),
        direction=jnp.where(seen, ratio(found.direction, root(observed)), known.direction),
    )


def _owners(members: int) -> np.ndarray:
    """The member that each probe takes for the truth."""
    return np.arange(PROBES) % members


def _sizes(products: Array) -> Array:
    """T, its slope in a, and its mean under the null a = 0, stacked along the first axis."""
    groups = np.repeat(np.eye(3, dtype=np.float32), [1, SIGNALS, PROBES], axis=0)
    sizes = jax.nn.relu(jnp.diagonal(products, axis1=-2, axis2=-1))
    return jnp.moveaxis(jnp.matmul(sizes, groups / groups.sum(0), precision="highest"), -1, 0)


def _lacking(
    levels: Array, observed: Array, expected: Array, slope: Array, degrees: Array
) -> tuple[Array, Array]:
    """The posterior median of a at each node, and the new `levels`: one step of a hidden Markov model.

    T is a scaled χ² with those `degrees` of freedom, and the mean `expected` + a · `slope`.
    """
    means, informed = expected[..., None] + slope[..., None] * _LEVELS + 1e-30, degrees[..., None] > 0
    deviance = jnp.minimum(observed[..., None] / means, 1e9) + jnp.log(means)
    fit = jax.nn.softmax(-degrees[..., None] / 2 * deviance)
    prior = (1 - informed * 2 * _SWITCH) * levels
    prior += informed * _SWITCH * (1 / len(_LEVELS) + (_LEVELS == 0)).astype(np.float32)
    lasting, passing = prior * fit, _SWITCH**2 / len(_LEVELS) * fit
    either = jnp.cumsum(lasting + passing, axis=-1)
    median = jnp.sum(either < either[..., -1:] / 2, axis=-1)
    levels = lasting + prior * passing.sum(axis=-1, keepdims=True)
    return informed[..., 0] * jnp.asarray(_LEVELS)[median], levels / levels.sum(axis=-1, keepdims=True)
