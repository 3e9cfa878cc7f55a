"""Each sensor's bias ("offset") b, estimated by a filter separate from the field's (Friedland 1969).

The analysis follows a sensor, so its next forecast already holds a share v of the bias, and an amount w of
the estimates that were subtracted. The sensor's innovation is then

    e = (1 − v) b − (estimate − w) + noise,

which is independent from window to window. A priori most sensors have no bias at all (a spike-and-slab
prior), and one gets an estimate only once the posterior odds are clear.

The buddy check's residual is the sharper evidence, but one biased sensor makes its neighbours look wrong too.
So the same evidence is gathered against the forecast alone, and has to agree in sign.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.linalg.krylov import ratio
from jenjoi.model.model import Model
from jenjoi.observations.screening import Verdict
from jenjoi.observations.sensors import Sensors

PRIOR_VARIANCE = 0.5**2  # Of a nonzero bias, relative to the climate's variance.
_DRIFT = 0.002**2  # The variance of a bias's random walk, per window.
# The odds are looked at in every window. Those of n sound sensors start at 1 / 2n, so by Ville's inequality
# the chance that any of them ever reaches this is at most 5%.
_ODDS = 10
_SAMPLES = 16
_ITERATIONS = 8


def init(model: Model) -> Array:
    """The persistence of an increment: the climate's autocorrelation at a lag of `future` frames."""
    windows = model.sea * model.process.surrogate.window.sample(jax.random.key(0), _SAMPLES)
    first, last = windows[:, model.past - 1], windows[:, -1]
    return jnp.maximum(1 - jnp.sum((last - first) ** 2) / jnp.sum(first**2 + last**2), 0)


def estimate(sensors: Sensors, ids: Array | None) -> tuple[Array, Array]:
    """The offset of each report's sensor, and its variance."""
    return sensors.read(sensors.offset, ids), sensors.read(sensors.offset_variance, ids)


def less_the_median(innovation: Array, judged: Array, variables: list[Array]) -> Array:
    """Subtract each variable's median innovation, which is the field's error. `variables` are masks."""
    for reports in variables:
        peers = reports & judged
        innovation -= jnp.where(peers, jnp.nanmedian(jnp.where(peers, innovation, jnp.nan)), 0)
    return innovation


def update(
    sensors: Sensors,
    ids: Array | None,
    by_neighbours: Verdict,
    by_forecast: Verdict,
    noise: Array,
    kept: Array,
) -> Sensors:
    """Update the bias estimates by one window's reports, whose observation-error variance is `noise`.

    `kept` is the persistence that `init` gives.
    """
    verdicts = jax.tree.map(lambda *each: jnp.stack(each), by_neighbours, by_forecast)
    evidence = jax.vmap(lambda evidence, verdict: _gathered(evidence, sensors, ids, verdict, noise, kept))(
        sensors.evidence, verdicts
    )
    weighted, information = evidence[:, 0], evidence[:, 1]
    variance = PRIOR_VARIANCE / (1 + PRIOR_VARIANCE * information)
    support = (variance * weighted**2 + jnp.log(variance / PRIOR_VARIANCE)) / 2
    leans = (support[1] > 0) & (weighted[0] * weighted[1] > 0)
    present = _has_offset(jnp.where(leans, support[0], -jnp.inf), information[0] > 0)
    return sensors.replace(
        offset=present * variance[0] * weighted[0], offset_variance=present * variance[0], evidence=evidence
    )


def _gathered(
    evidence: Array, sensors: Sensors, ids: Array | None, verdict: Verdict, noise: Array, kept: Array
) -> Array:
    """`evidence` after this window: the precision-weighted sum of errors, their precision, v and w."""
    deviation, before = jnp.sqrt(verdict.variance), sensors.read(sensors.residual, ids)
    # A rejected report counts only as far as the one before it agreed, so that a gross error leaves no trace.
    agreed = jnp.clip(
        verdict.residual, jnp.minimum(before, 0) * deviation, jnp.maximum(before, 0) * deviation
    )
    counts = verdict.judged & ((verdict.weight > 0) | (2 * jnp.abs(agreed) > jnp.abs(verdict.residual)))
    count = sensors.totals(counts.astype(jnp.float32), ids)

    def mean(values: Array) -> Array:
        return ratio(sensors.totals(jnp.where(counts, values, 0), ids), count)

    # A window's reports share one forecast, so only their own noise averages out.
    shared = mean(jnp.maximum(verdict.variance - noise, 0))
    precision = ratio(count, count * shared + mean(noise))
    error = mean(jnp.where(verdict.weight > 0, verdict.residual, agreed))
    gain = mean(verdict.weight) * shared * precision

    weighted, information, share, amount = evidence
    fading = 1 / (1 + _DRIFT * information)
    weighted = fading * weighted + precision * (1 - share) * (error + sensors.offset - amount)
    information = fading * information + precision * (1 - share) ** 2
    share, amount = kept * (share + gain * (1 - share)), kept * (amount + gain * (sensors.offset - amount))
    return jnp.stack([weighted, information, share, amount])


def _has_offset(log_bayes_factors: Array, active: Array) -> Array:
    """Which sensors have a bias. The biased share of the n sensors is fitted under a Beta(1, n) prior."""
    count = active.sum()

    def refitted(_: int, chances: Array) -> Array:
        expected = jnp.sum(chances, where=active)
        return jax.nn.sigmoid(log_bayes_factors + jnp.log((1 + expected) / (2 * count + 1e-6 - expected)))

    chances = jax.lax.fori_loop(0, _ITERATIONS, refitted, jnp.zeros_like(log_bayes_factors))
    return active & (chances > _ODDS * (1 - chances))
