"""What a run returns."""

from typing import Any

import jax.numpy as jnp
from flax import struct
from jax import Array

from jenjoi.cycle.quality import REJECTED, Record
from jenjoi.methods import Info, State


class Context:
    """What a result needs to list its reports and to be read at points. It is no part of the pytree."""

    def reports(self) -> Any:
        raise ValueError("reports are listed for results of jenjoi.filter and jenjoi.stream, outside jit")

    def at(self, points: Any, interval: Any) -> Any:
        raise ValueError("only a result that was made outside jit can be read at points")

    def arrays(self) -> "Result":
        """The result without labels."""
        raise NotImplementedError

    def labelled(self, states: Any) -> Any:
        """`(..., time, *state)` with the result's labels."""
        raise NotImplementedError

    def on_cells(self) -> Any:
        """The values that were observed on a cell, `(time, *state)`, and NaN elsewhere."""
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Context)

    def __hash__(self) -> int:
        return 0


class Result(struct.PyTreeNode):
    """What a filter returns, in the user's units. With labelled observations, as xarray objects.

    Attributes:
        ensemble: `(members, time, *state)`; frame t belongs to observation frame t. None if a stream
            was told to keep moments.
        mean: The ensemble's mean, `(time, *state)`.
        spread: The ensemble's standard deviation with divisor N, `(time, *state)`.
        state: Pass it as `initial=` to go on.
        info: Diagnostics, one entry per window.
        dropped: The number of observations that fell on land, or outside the domain or the period.
        rejected: The number of observations that quality control rejected.
        std: If it was not given, the estimated observation error of each variable, by name; and of each of
            several sources, as "variable in source".
        revised: For a run with a lag that goes on from a state: the members of the `lag` frames before
            its first, which its observations have improved. Otherwise None.
        observed, model: From `jenjoi.fill`: where the record had a value, and what was learned from it.
    """

    ensemble: Any
    mean: Any
    spread: Any
    state: State
    info: Info
    dropped: int = 0
    rejected: Any = struct.field(default=0, kw_only=True)
    std: Any = struct.field(default=None, kw_only=True)
    revised: Any = struct.field(default=None, kw_only=True)
    observed: Any = struct.field(default=None, kw_only=True)
    model: Any = struct.field(default=None, kw_only=True, repr=False)
    _record: Record | None = struct.field(default=None, kw_only=True, repr=False)
    _own: "Result | None" = struct.field(default=None, kw_only=True, repr=False)
    _sequel: Context = struct.field(pytree_node=False, default=Context(), kw_only=True, repr=False)

    def checked(self, record: Record | None) -> "Result":
        """For the driver: the result with quality control's `record` and its count of rejections."""
        if record is None:
            return self
        return self.replace(_record=record, rejected=jnp.sum(record.status >= REJECTED))

    @property
    def log_likelihood(self) -> Array:
        """log p(the observations that were used), in their own units: the sum of `info.log_likelihood`."""
        if self.info.log_likelihood is None:
            raise ValueError("jenjoi.smooth gives no log-likelihood; use jenjoi.filter")
        return self.info.log_likelihood.sum(axis=-1)

    @property
    def std_factor(self) -> Array | None:
        """The final estimate of the observation error, over `std`; None if the method makes no estimate."""
        return None if self.info.std_factor is None else self.info.std_factor[..., -1]

    @property
    def reports(self) -> Any:
        """A DataFrame with a row for each report: its time, place, variable, `value` and `std`; the
        `forecast` and the `analysis` there; its station's `offset`; and its `status`."""
        return self._sequel.reports()

    def at(self, points: Any, *, interval: Any = None) -> Any:
        """The members, `(member, point)`, at the places and times in the table `points`, as an xarray object.

        They are interpolated as reports are. A point on land, or outside the domain or the period, gets NaN.
        With an `interval`, as `jenjoi.filter` takes it, they are means over that long before each time.
        """
        return self._sequel.at(points, interval)
