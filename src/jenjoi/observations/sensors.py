"""What a run remembers of each sensor: its offset, its last report, and whether it has stuck."""

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

_STUCK_ODDS = 1e-4
_FEWEST_REPEATS = 3
_FRAMES_REMEMBERED = 200
_BY_SENSOR = ("offset", "offset_variance", "last", "repeats", "residual", "evidence")


class Sensors(struct.PyTreeNode):
    """One entry for each station, and a last one for reports that belong to none; or one for each cell.

    Attributes:
        offset, offset_variance: Each sensor's estimated bias, normalised, and that estimate's variance.
        last, repeats: Its latest value, and how many reports in a row have repeated that.
        habit: The decaying sum of all sensors' normalised absolute changes, and their decaying count.
        recent: Running statistics of the innovations, as in `screening.Verdict.recent`.
        names: For tables, each entry's station and variable.
        owed: For a mean over an interval, the sum of report − analysis over its frames so far, in user units.
        residual: Its latest `screening.Verdict.residual`, in standard deviations.
        evidence: The statistics from which `cycle.offsets` estimates the bias, `(2, 4, *sensors)`.
    """

    offset: Array
    offset_variance: Array
    last: Array
    repeats: Array
    habit: Array
    recent: Array
    names: tuple[str, ...] | None = struct.field(pytree_node=False, default=None)
    owed: Array | None = None
    residual: Array = struct.field(kw_only=True)
    evidence: Array = struct.field(kw_only=True)

    @classmethod
    def fresh(cls, shape: int | tuple[int, ...]) -> "Sensors":
        """An empty memory, for a number of stations or for cells of that `shape`."""
        zeros = jnp.zeros(shape + 1 if isinstance(shape, int) else shape, jnp.float32)
        habit, recent = jnp.zeros(2, jnp.float32), jnp.array([-1, 1], jnp.float32)
        evidence = jnp.zeros((2, 4, *zeros.shape), jnp.float32)
        return cls(zeros, zeros, zeros + jnp.nan, zeros, habit, recent, residual=zeros, evidence=evidence)

    def grown(self, count: int) -> "Sensors":
        """The memory with room for `count` stations; the new ones come last."""
        fresh, kept = self.fresh(count), len(self.offset) - 1
        each = {
            name: getattr(fresh, name).at[..., :kept].set(getattr(self, name)[..., :kept])
            for name in _BY_SENSOR
        }
        owed = None if self.owed is None else jnp.pad(self.owed[:kept], (0, count + 1 - kept))
        return self.replace(**each, owed=owed)

    def read(self, entries: Array, ids: Array | None) -> Array:
        """The `entries` of the reports' sensors. Cells have no `ids`, as each report is its own cell's."""
        return entries if ids is None else entries[ids]

    def totals(self, values: Array, ids: Array | None) -> Array:
        """The sum of `values`, `(frame, ...)`, for each sensor. Reports that belong to none are left out."""
        if ids is None:
            return values.sum(axis=0)
        return jnp.zeros_like(self.offset).at[ids].add(values).at[-1].set(0)

    def noting(self, ids: Array | None, values: Array, unit: Array, std: Array) -> tuple["Sensors", Array]:
        """The persistence check: the memory after `values`, `(frame, ...)`, and which of them are stuck.

        A sensor whose error is `std` may round to steps of q = √12 `std`. Where values change by Δ on
        average, it then repeats itself with a chance of about q / (q + 2Δ), and a run of equal values counts
        once it is very unlikely at that rate. Zero is exempt, as dry gauges and calm air stay there.
        `unit` is the climate's variation at each report, and `std` is in that unit.
        """

        def frame(carry: tuple[Array, ...], given: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
            (last, repeats, habit), (ids, values, unit, std) = carry, given
            seen, change = ~jnp.isnan(values), jnp.abs(values - self.read(last, ids)) / unit
            counted = ~jnp.isnan(change) & (values != 0) & (ids is None or ids < len(last) - 1)
            run = jnp.where(counted & (change == 0), self.read(repeats, ids) + 1, 0)
            step = 12**0.5 * std
            chance = step / (step + 2 * habit[0] / (habit[1] + 1))
            stuck = (run >= _FEWEST_REPEATS) & (chance**run < _STUCK_ODDS)
            # The field seldom moves by more than its climate's variation, and a gross error must not count.
            sound = counted & ~stuck
            news = jnp.stack([jnp.sum(jnp.minimum(change, 1), where=sound), sound.sum()])
            habit = ((1 - 1 / _FRAMES_REMEMBERED) * habit + news).astype(jnp.float32)
            if ids is None:
                return (jnp.where(seen, values, last), jnp.where(seen, run, repeats), habit), stuck
            ids = jnp.where(seen, ids, len(last) - 1)
            return (last.at[ids].set(values), repeats.at[ids].set(run), habit), stuck

        known = (self.last, self.repeats, self.habit)
        (last, repeats, habit), stuck = jax.lax.scan(frame, known, (ids, values, unit, std))  # type: ignore[arg-type]
        return self.replace(last=last, repeats=repeats, habit=habit), stuck
