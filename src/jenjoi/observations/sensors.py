"""What a run remembers of each sensor: its offset, and whether it has stuck."""

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

_FIRST_OFFSET_VARIANCE = 0.5**2  # Relative to the climate's.
# The forecast has absorbed part of an offset, so an innovation shows less of it than it seems to.
_EVIDENCE_SHARE = 0.2
_DRIFT = 0.002**2  # Per report.
_STUCK_ODDS = 1e-4
_FEWEST_REPEATS = 3


class Sensors(struct.PyTreeNode):
    """One entry for each station, and a last one for reports that belong to none; or one for each cell.

    Attributes:
        offset, offset_variance: Each one's estimated lasting error, in units of the climate's variation.
        last, repeats: Its latest value, and how many reports in a row have repeated that.
        habit: Of recent reports from all sensors, how many were repeats, and how many there were.
        recent: How large recent innovations were, as `screening.Verdict` describes.
        names: For tables, each entry's station and variable.
        owed: Within the interval of a mean, by how much the frames so far fall short of it, in its units.
    """

    offset: Array
    offset_variance: Array
    last: Array
    repeats: Array
    habit: Array
    recent: Array
    names: tuple[str, ...] | None = struct.field(pytree_node=False, default=None)
    owed: Array | None = None

    @classmethod
    def fresh(cls, shape: int | tuple[int, ...]) -> "Sensors":
        """For a number of stations, or for cells of that shape."""
        zeros = jnp.zeros(shape + 1 if isinstance(shape, int) else shape, jnp.float32)
        habit = jnp.array([1, 10], jnp.float32)
        return cls(
            zeros,
            zeros + _FIRST_OFFSET_VARIANCE,
            zeros + jnp.nan,
            zeros,
            habit,
            jnp.array([-1, 1], jnp.float32),
        )

    def grown(self, count: int) -> "Sensors":
        """With room for `count` sensors; the new ones come last."""
        fresh, kept = self.fresh(count), len(self.offset) - 1
        each = {name: getattr(fresh, name).at[:kept].set(getattr(self, name)[:kept]) for name in _BY_SENSOR}
        owed = None if self.owed is None else jnp.pad(self.owed[:kept], (0, count + 1 - kept))
        return self.replace(**each, owed=owed)

    def read(self, entries: Array, ids: Array | None) -> Array:
        """The `entries` of the reports' sensors. Cells have no `ids`, as each report is its own cell's."""
        return entries if ids is None else entries[ids]

    def noting(self, ids: Array | None, values: Array) -> tuple["Sensors", Array]:
        """Take in `values`, `(frame, ...)`, and say which of them come from a stuck sensor.

        A run of equal values counts once it is very unlikely at the rate at which all sensors repeat
        themselves, which allows for coarse rounding. Zero is exempt, as dry gauges and calm air stay there.
        """

        def frame(
            carry: tuple[Array, Array, Array], given: tuple[Array | None, Array]
        ) -> tuple[tuple[Array, Array, Array], Array]:
            (last, repeats, habit), (ids, values) = carry, given
            seen = ~jnp.isnan(values)
            counted = seen & (values != 0) & (ids is None or ids < len(last) - 1)
            run = jnp.where(counted & (values == self.read(last, ids)), self.read(repeats, ids) + 1, 0)
            stuck = (run >= _FEWEST_REPEATS) & ((habit[0] / habit[1]) ** run < _STUCK_ODDS)
            habit = (
                0.995 * habit
                + jnp.stack([jnp.sum((run > 0) & ~stuck), counted.sum()])
                + jnp.array([0.005, 0.05], jnp.float32)
            ).astype(jnp.float32)
            if ids is None:
                return (jnp.where(seen, values, last), jnp.where(seen, run, repeats), habit), stuck
            ids = jnp.where(seen, ids, len(last) - 1)
            return (last.at[ids].set(values), repeats.at[ids].set(run), habit), stuck

        (last, repeats, habit), stuck = jax.lax.scan(
            frame, (self.last, self.repeats, self.habit), (ids, values)
        )
        return self.replace(last=last, repeats=repeats, habit=habit), stuck

    def learning(self, ids: Array | None, gradient: Array, precision: Array) -> "Sensors":
        """A Kalman step for the offsets, from S⁻¹ d and the diagonal of S⁻¹, where S includes their variance.

        An anomaly that all stations share is cheap in S, and so it moves the field and hardly the offsets.
        """
        variance = self.read(self.offset_variance, ids)
        change = (precision > 0) * _DRIFT - _EVIDENCE_SHARE * variance**2 * precision
        if ids is None:
            return self.replace(
                offset=self.offset + jnp.sum(variance * gradient / 2, axis=0),
                offset_variance=jnp.maximum(variance + change.sum(axis=0), _DRIFT),
            )
        return self.replace(
            offset=self.offset.at[ids].add(variance * gradient / 2).at[-1].set(0),
            offset_variance=jnp.maximum(self.offset_variance.at[ids].add(change), _DRIFT)
            .at[-1]
            .set(_FIRST_OFFSET_VARIANCE),
        )


_BY_SENSOR = ("offset", "offset_variance", "last", "repeats")
