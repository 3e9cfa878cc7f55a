"""Checking the arguments of `train`, and sorting them into its plan, its data and its other inputs."""

import functools
import math
import types
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jenjoi.data.grids.auxiliary import Auxiliary
from jenjoi.data.source import broadcast_std
from jenjoi.model.model import Model
from jenjoi.model.simulator import Simulator
from jenjoi.networks.own import as_network
from jenjoi.runtime.arrays import as_key, is_labelled, is_table, require_positive
from jenjoi.runtime.placement import Placement
from jenjoi.training.archive import layout
from jenjoi.training.archive.record import Periodic, Record, require_network, require_window
from jenjoi.training.budget import Budget
from jenjoi.training.checkpoints import Checkpoint
from jenjoi.training.fits.flow import FlowFit
from jenjoi.training.from_archive import MUCH_MISSING, Structure
from jenjoi.training.network.loop import default_batch, require_budget, shows_progress
from jenjoi.training.plan import Plan
from jenjoi.training.tuning.tune import named_method

Arguments = types.SimpleNamespace  # All of `train`'s, as the user gave them.

FROM_THE_DATA = "fitted"  # As `std`: the data is observations, and their error is to be estimated.

_FIXED_BY_INITIAL = ("network", "flow", "bounds", "period", "graph", "first_guess", "homogeneous")
# The first three enter a checkpoint's identity as parsed. The others cannot change the model.
_NOT_IN_IDENTITY = ("data", "grid", "stations", "checkpoint", "memory", "devices", "progress", "callback")


def checked_plan(given: Arguments) -> Plan:
    """The training options, checked and with their defaults. The time budget's clock starts here."""
    placement = Placement.of(given.devices, given.dtype)
    clock = placement.stopwatch()
    batch = default_batch(placement) if given.batch is None else given.batch
    require_budget(given.steps, given.minutes, batch, given.learning_rate)
    if given.memory is not None:
        require_positive(given.memory, "memory")
    if given.conditional and given.marginal:
        raise ValueError("marginal needs a joint model; leave out conditional")
    if "joint" in named_method(given.method).needs and given.conditional:
        raise ValueError(f"{given.method} needs a joint model; leave out conditional")
    has_marginal = given.marginal or (isinstance(given.initial, Model) and given.initial.process.marginal)
    if given.method == "noisy_conditional" and not has_marginal:
        raise ValueError("noisy_conditional needs a model of the past alone; give marginal=True")
    _require_simulator(given.first_guess)
    leading = _has_leading_channels(given)
    past, future = _window(given)
    require_window(past, future, given.validation)

    seconds = 60 * (given.minutes or math.inf)
    steps = math.inf if given.steps is None else given.steps
    return Plan(
        past=past,
        future=future,
        network=as_network(given.network),
        steps=given.steps,
        minutes=given.minutes,
        batch=batch,
        learning_rate=given.learning_rate,
        validation=given.validation,
        calibrate=given.calibrate,
        key=as_key(given.key),
        method=given.method,
        optimiser=given.optimiser,
        callback=given.callback and (lambda model: given.callback(model._laid_out(leading))),
        budget=Budget(placement, clock, seconds, steps, shows_progress(given.progress)),
    )


def _require_simulator(guess: Any) -> None:
    if guess is not None and not (isinstance(guess, Model) and isinstance(guess.process.network, Simulator)):
        raise ValueError("first_guess holds no simulator; expected a model from jenjoi.from_simulator")


def _window(given: Arguments) -> tuple[int, int]:
    """The past and future frames. An initial model fixes them, and no argument may contradict it."""
    initial = given.initial
    if initial is None:
        return 2 if given.past is None else given.past, 1 if given.future is None else given.future
    if not isinstance(initial, Model) or not initial.process.has_network:
        raise ValueError(f"initial is a {type(initial).__name__}; expected a model from jenjoi.train")
    if given.past not in (None, initial.past) or given.future not in (None, initial.future):
        raise ValueError(f"initial has past {initial.past} and future {initial.future}; leave both out")
    for name in _FIXED_BY_INITIAL:
        if getattr(given, name) is not None:
            raise ValueError(f"{name} is that of the initial model; leave it out")
    return initial.past, initial.future


def _has_leading_channels(given: Arguments) -> bool:
    if given.channels or given.initial is None:
        return layout.are_first(given.channels)
    return layout.inherited(given.initial, given.data)


class Data(NamedTuple):
    """The user's data with its channels last. No frame has been read yet.

    Attributes:
        frames: The trajectories; or the `grid`, if the data is a `table` of reports on it.
        leading_channels: Whether the user's own arrays have their channels first.
    """

    frames: Any
    table: Any
    std: Any
    auxiliary: Any
    periodic: Periodic
    has_channels: bool
    leading_channels: bool

    @classmethod
    def of(cls, given: Arguments) -> "Data":
        periodic, has_channels = given.periodic, bool(given.channels)
        if given.initial is not None:
            domain = given.initial.domain
            periodic = domain.periodic
            has_channels = domain.has_channels and not (domain.labels and domain.labels.channel_dim is None)
        leading = _has_leading_channels(given)
        data, std = layout.channels_last(given.data, leading), given.std
        if leading and not isinstance(std, str | dict | None):
            *space, channels = data[0].shape[1:]
            std = np.moveaxis(broadcast_std(std, (channels, *space)), 0, -1)

        grid, auxiliary = given.grid, given.auxiliary
        names = _covariate_names(auxiliary)
        if is_table(data) and grid is None:
            data, std = _as_series(data, names, std, given.stations)
        elif given.stations is not None:
            raise ValueError(
                "stations places a table that has no grid; with a grid, give it to jenjoi.read_table"
            )
        if names:
            data, auxiliary = _split_off(data, names, grid)
        elif isinstance(auxiliary, list | tuple) and not auxiliary:
            auxiliary = None
        if grid is not None and not is_labelled(grid):
            raise ValueError(
                f"grid is a {type(grid).__name__}; expected an xarray object with a time coordinate"
            )
        frames, table = (data, None) if grid is None else (grid, data)
        return cls(frames, table, std, auxiliary, periodic, has_channels, leading)

    @property
    def known_std(self) -> Any:
        """The observation error, or None if it is to be fitted."""
        return None if isinstance(self.std, str) and self.std == FROM_THE_DATA else self.std


def _covariate_names(auxiliary: Any) -> list[str]:
    """The names in `auxiliary`, if it holds names and not fields."""
    if isinstance(auxiliary, str):
        return [auxiliary]
    are_names = isinstance(auxiliary, list | tuple) and all(isinstance(x, str) for x in auxiliary)
    return list(auxiliary) if are_names else []


def _as_series(table: Any, covariates: list[str], std: Any, stations: Any) -> tuple[Any, Any]:
    """A table of stations as a Dataset `(time, station)`, and its `std`. The table's own errors prevail."""
    from jenjoi.data.tables.series import as_series

    series: Any = as_series(table, covariates, stations=stations)
    errors = [series.coords.get(f"{name}_std") for name in series]
    if all(error is not None and error.notnull().all() for error in errors):
        std = np.stack(errors, axis=-1) if len(errors) > 1 else errors[0].values
    if std is None and series.sizes["time"] == 1:  # One survey is no archive.
        std = FROM_THE_DATA
    return series, std


def _split_off(data: Any, names: list[str], grid: Any) -> tuple[list[Any], Any]:
    """`data` without the variables of those `names`, and a Dataset of them."""
    parts = data if isinstance(data, list | tuple) else [data]
    first = parts[0]
    held = {*getattr(first, "coords", ()), *getattr(first, "data_vars", ())}
    if grid is not None or not set(names) <= held:
        raise ValueError(f"auxiliary names {names}; expected variables of the data, or the fields themselves")
    import xarray as xr

    fields = {}
    for name in names:
        as_coordinates = [other for other in names if other in first[name].coords]
        fields[name] = first[name].reset_coords(as_coordinates, drop=True)
    return [part.drop_vars(names, errors="ignore") for part in parts], xr.Dataset(fields)


class Inputs(NamedTuple):
    """The `record` with its fixed auxiliary fields, and the arguments that were checked against it.

    Attributes:
        is_archive: Whether the data is a clean archive, and not observations.
        open_checkpoint: Opens the call's checkpoint, given a record and any more entries of its identity.
    """

    record: Record
    structure: Structure
    auxiliary: Auxiliary
    homogeneous: bool | None
    is_archive: bool
    open_checkpoint: Callable[..., Checkpoint]

    @classmethod
    def of(cls, given: Arguments, plan: Plan, data: Data, record: Record) -> "Inputs":
        initial = None if given.initial is None else given.initial._laid_out(False)
        record = record if initial is None else record.like(initial)
        period = _checked_period(record, plan.network, given.flow, given.period)
        structure = Structure(
            given.flow, given.conditional, given.marginal, period, initial, given.first_guess
        )

        auxiliary = record.read_auxiliary(data.auxiliary)
        if data.auxiliary is None and initial is not None and initial.process.response is not None:
            raise ValueError(
                "auxiliary is missing; the initial model was trained with fields that vary in time"
            )
        if period and auxiliary.fixed is not None:
            raise ValueError(
                "flow and period expect all places to be alike; leave out the fixed auxiliary fields"
            )
        record = record.with_fixed(auxiliary)
        homogeneous = given.homogeneous if auxiliary.fixed is None else False

        needs_archive = [name for name, value in structure._asdict().items() if value]
        if auxiliary.varying is not None:
            needs_archive.append("auxiliary that varies in time")
        most_missing = 0 if record.sites else MUCH_MISSING
        is_gappy = not needs_archive and record.labels and record.share_missing() > most_missing
        is_archive = data.std is None and given.grid is None and given.mask is None and not is_gappy
        if not is_archive:
            _check_for_observations(needs_archive, plan.budget.placement, given.memory)
        parsed = {"auxiliary": (auxiliary.fixed, auxiliary.varying), "std": data.std, "times": record.times}
        open_checkpoint = functools.partial(_checkpoint, given, plan, **parsed)
        return cls(record, structure, auxiliary, homogeneous, is_archive, open_checkpoint)


def _check_for_observations(needs_archive: list[str], placement: Placement, memory: float | None) -> None:
    """Refuse, or warn of, the options that only a clean archive can have."""
    if needs_archive:
        raise ValueError(f"{needs_archive[0]} needs a clean archive; leave it out, or leave out std")
    if placement.mesh is not None and placement.mesh.is_multi_process:
        raise ValueError("learning from observations runs in one process; give it that one's devices")
    if memory is not None:
        warnings.warn("memory applies to a clean archive; observations are read whole", stacklevel=4)


def _checked_period(
    record: Record, network: Any, flow: Any, period: Sequence[int] | None
) -> tuple[int, ...] | None:
    """Check `network`, `flow` and `period`, and return the period. With a flow it defaults to one cell."""
    wraps = record.periodic
    if not isinstance(flow, FlowFit | None):
        raise ValueError(f"flow is a {type(flow).__name__}; expected a FlowFit")
    if network is not None:
        require_network(network, wraps)
    if period is None and flow is None:
        return None
    if not all(wraps):
        raise ValueError(f"periodic is {wraps}; flow and period expect every space axis to wrap")
    space = record.state_shape[: len(wraps)]
    cells = [1] * len(space) if period is None else np.ravel(period).tolist()
    if len(cells) != len(space) or any(
        not isinstance(p, int) or p < 1 or n % p for p, n in zip(cells, space, strict=True)
    ):
        raise ValueError(
            f"period is {period}; expected one whole number for each axis, which divides {space}"
        )
    return tuple(cells)


def _checkpoint(given: Arguments, plan: Plan, record: Record, **parsed: Any) -> Checkpoint:
    """The checkpoint, identified by `record` and by every argument that can matter, as `parsed` if it was."""
    identity = {name: value for name, value in vars(given).items() if name not in _NOT_IN_IDENTITY}
    identity |= {"key": plan.key, "batch": plan.batch, "dtype": plan.budget.placement.dtype}
    return Checkpoint(given.checkpoint, record, identity | parsed, _users_code(given, plan))


def _users_code(given: Arguments, plan: Plan) -> tuple[Any, ...]:
    """The networks, simulator and methods that loading a checkpoint's models takes."""
    if given.initial is None:
        return plan.network, given.first_guess and given.first_guess.process.network.step
    process = given.initial.process
    networks = [process.network, process.joint_network] if process.joint_network else process.network
    simulator = getattr(process.surrogate.regression, "simulator", None)
    return networks, getattr(simulator, "step", None), list(given.initial.methods.tuned.values())
