"""A filtering problem, read from whatever the user gave and checked."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi import methods
from jenjoi.cycle.quality import Quality
from jenjoi.data.grids.auxiliary import read_auxiliary
from jenjoi.data.source import Source, array_source, like_a_state, shape_hint
from jenjoi.methods import Method, State
from jenjoi.model.model import Model
from jenjoi.model.simulator import Simulator
from jenjoi.runtime.arrays import as_floats, as_key, digest, is_labelled, is_table, is_traced, require_count
from jenjoi.runtime.memory import device_memory, machine_memory
from jenjoi.runtime.placement import Placement
from jenjoi.runtime.slabs import Slab

_DEFAULT_MEMBERS = 10
_COPIES_OF_OUTPUT = 3  # The scan's output, its reordering, and the deviations behind the spread.


class Derived(NamedTuple):
    """Auxiliary fields derived from the observations. `read` returns them for a slice of frames."""

    read: Callable[[slice], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Problem:
    """The checked inputs of a filter run, apart from its observations.

    `initial` is None, a state or an array. `clock` is the time of the next frame, if known. `names` are
    the names of the state's sensors, if they came from a table.
    """

    model: Model
    method: Method
    initial: Any
    members: int
    key: Array
    clock: float | None
    quality: Quality | None = None
    names: tuple[str, ...] | None = None

    @property
    def frame(self) -> int | None:
        """The number of the next frame, counted from the model's first, if both times are known."""
        labels = self.model.domain.labels
        if self.clock is None or labels is None or not labels.time_step:
            return None
        from jenjoi.data.conventions.timeline import Timeline

        return int(Timeline.of(labels, labels.time_origin).nearest(self.clock))

    def following(self, state: State) -> "Problem":
        """The problem that goes on from `state`."""
        return dataclasses.replace(self, initial=state, clock=state.bookkeeping.clock)

    def starting(self, source: Source) -> "Problem":
        """The problem at the first frame of `source`, which may be the last one of the initial state."""
        state = self.initial
        if source.reopens:
            before, earlier = state.unfinished or state.bookkeeping.last_window
            state = before.replace(unfinished=(before, earlier[:-1])) if len(earlier) > 1 else before
        model = self.model
        gaussian = model.linear.gaussian if self.method._runs_gaussian else None
        if (gaussian.trend.has_seasons if gaussian else model.process.cycles) and source.clock(0) is None:
            warnings.warn("the observations have no times, so the model's seasons are left out", stacklevel=4)
            model = model._with_process(cycles=None)._with_linear(
                gaussian=gaussian and gaussian.replace(trend=gaussian.trend.without_seasons())
            )
        sensors = self.initial.stages.sensors if isinstance(self.initial, State) else None
        names = None if sensors is None else sensors.names
        if self.quality is not None and sensors is not None and (names is None) != (source.names is None):
            # Sensor memory does not carry over between grids and tables.
            state = state._with_stages(sensors=None)
        names = names if self.quality is None else source.names
        return dataclasses.replace(self, model=model, initial=state, clock=source.clock(0), names=names)

    def checking(self, source: Source, screen: bool | None = None, offsets: bool = False) -> "Problem":
        """The problem with its quality control set. For arrays, the method decides whether to screen."""
        if screen is None:
            screen = source.labelled or self.method._screens_arrays
        wanted = screen or offsets or source.labelled
        return dataclasses.replace(self, quality=Quality(bool(screen), bool(offsets)) if wanted else None)

    def with_auxiliary(self, source: Source, given: Any) -> Source:
        """`source` with the auxiliary fields of its frames, if the model takes any."""
        model, response = self.model, self.model.process.response

        def adding(fields_of: Callable[[slice], Any]) -> Source:
            return dataclasses.replace(
                source, read=lambda frames: source.read(frames).replace(auxiliary=fields_of(frames))
            )

        if isinstance(given, Derived):
            return adding(given.read)
        if isinstance(model.process.network, Simulator) and "auxiliary" in model.process.network.takes:
            if given is None or len(given := as_floats(given, "auxiliary")) != source.frames:
                raise ValueError(
                    "the simulator takes auxiliary; "
                    f"expected an array with a row for each of the {source.frames} frames"
                )
            return adding(lambda frames: given[frames])
        if response is None:
            if given is not None and model.domain.auxiliary is None:
                raise ValueError("auxiliary is given, but the model was trained without any")
            return source
        if given is None:
            problem = "auxiliary is missing; the model was trained with fields that vary in time"
            if self.method._needs_auxiliary:
                raise ValueError(problem)
            warnings.warn(f"{problem}, and forecasts without them", stacklevel=4)
            return source
        numbers = np.array([source.clock(frame) for frame in range(source.frames)], float)
        fields = read_auxiliary(
            given, model.domain.labels, model.space, model.domain.shifts, numbers, response.labels
        ).varying
        if fields is None or fields.shape[1] != len(response.mean):
            raise ValueError(
                f"expected {len(response.mean)} auxiliary fields for each of the {source.frames} frames"
            )
        return adding(lambda frames: fields[frames])

    @classmethod
    def of(
        cls,
        model: Model,
        method: str | Method | None,
        initial: Any,
        members: int | None,
        key: Any,
        lag: int = 0,
    ) -> "Problem":
        if not isinstance(model, Model):
            raise ValueError(
                f"model is a {type(model).__name__}; expected one from jenjoi.load or jenjoi.train"
            )
        kernel, clock = methods.resolve(method, model=model), None
        require_count(lag, "lag", 0)
        kernel = dataclasses.replace(kernel, lag=int(lag)) if lag else kernel
        kernel.check(model)
        model = kernel._to_run(model)
        if isinstance(initial, State):
            clock = initial.bookkeeping.clock
        elif isinstance(initial, dict):
            initial = stacked(model, initial, "initial")
        elif is_labelled(initial):
            from jenjoi.data.grids.matching import read_initial

            initial, clock = read_initial(model, initial)
        initial, members = _checked_initial(model, initial, members, kernel)
        lagged = kernel.lag and getattr(initial, "earlier", None) is not None
        if lagged and not kernel._revises(model, initial):
            initial = initial.replace(earlier=None)
        return cls(model, kernel, initial, members, as_key(key), clock)

    def source(
        self,
        observations: Any,
        std: Any,
        operator: Any = None,
        start: Any = None,
        end: Any = None,
        interval: Any = None,
        slab: Slab | None = None,
        gaussian: bool = True,
    ) -> Source:
        """`observations` of any kind as a `Source`. Of gridded ones, only the `slab` is read."""
        model, clock = self.model, self.clock
        observations = tidied(model, observations, operator, tables_too=False)
        if interval is not None and (operator is not None or not is_table(observations)):
            raise ValueError(
                "interval needs reports of stations: a table, or an xarray object that lists them"
            )
        if operator is None and is_labelled(observations):
            from jenjoi.data.grids.matching import grid_source

            return grid_source(model, observations, std, clock, start, end, slab)
        if operator is None and is_table(observations):
            from jenjoi.data.tables.placed import History, table_source

            history = History()
            if isinstance(state := self.initial, State):
                sensors, latest = state.stages.sensors, state.bookkeeping.latest
                history = History((sensors and sensors.names) or ())
                window: Any = state.unfinished or state.bookkeeping.last_window
                if window and latest is not None:
                    history = History(history.names, window[1][-1:], latest)
            return table_source(model, observations, std, clock, start, end, history, interval, gaussian)
        if start is not None or end is not None:
            raise ValueError("start and end need observations with times: a table or an xarray object")
        source = array_source(model, observations, std, operator, slab)
        if clock is None:
            return source
        from jenjoi.data.conventions import coordinates, timeline

        line = timeline.Timeline.of(coordinates.labels_of(model), clock)
        return dataclasses.replace(source, clock=lambda frame: float(line.at(frame)))


def tidied(model: Model, observations: Any, operator: Any, tables_too: bool = True) -> Any:
    """`observations`, with an xarray object of stations as a table, and columns under the model's names."""
    if operator is not None or not (is_labelled(observations) or is_table(observations)):
        return observations
    from jenjoi.data.tables import columns, from_xarray, reading, standard_form

    labels = model.domain.labels
    if is_labelled(observations) and labels and from_xarray.holds_stations(labels, observations):
        observations = from_xarray.station_table(labels, observations, columns.Reading())
    if tables_too and is_table(observations):
        return standard_form.tidy(model, reading.flattened(observations), columns.Reading())
    return observations


def stacked(model: Model, given: Any, name: str) -> Any:
    """A dict of arrays stacked as channels, if the simulator's state is a dict. Missing entries are NaN."""
    names = getattr(model.process.network, "names", ()) if isinstance(model, Model) else ()
    if not names or not isinstance(given, dict):
        return given
    if not given or not set(given) <= set(names):
        raise ValueError(f"{name} names {list(given)}; expected some of {list(names)}")
    parts = [as_floats(given.get(each, np.nan), name) for each in names]
    library: Any = jnp if is_traced(parts) else np
    return library.stack(library.broadcast_arrays(*parts), axis=-1)


def without_std(model: Model, observations: Any, operator: Any) -> list[str]:
    """The variables for which `tidied` tables or xarray objects hold values with no stated error."""
    has_names = is_table(observations) or (is_labelled(observations) and model.domain.labels)
    if operator is not None or not has_names:
        return []
    from jenjoi.data.conventions import ancillary, coordinates, decoding
    from jenjoi.data.grids import labelling

    labels = coordinates.labels_of(model)
    if is_labelled(observations):
        arrays = labelling.variables_in(labels, decoding.decoded(observations), "observations")
        each = zip(labels.variables, arrays, strict=True)
        return [name for name, array in each if array is not None and ancillary.stated_error(array) is None]
    given = [name for name in labels.variables if name in observations]
    return [
        n for n in given if (observations[n].notna() & np.isnan(observations.get(f"{n}_std", np.nan))).any()
    ]


def origin_of(model: Model) -> str | None:
    """A hash of the grid, variables and normalisation that a state depends on. Weights are left out."""
    scaling = (model.domain.mean, model.domain.scale, model.sea, model.domain.warp)
    labels = model.domain.labels
    places = labels and (labels.variables, labels.coords, labels.time_step)
    text = repr(places) + (model.domain.sites.packed if model.domain.sites else "")
    return None if is_traced(scaling) else digest([scaling, np.frombuffer(text.encode(), np.uint8)])


def most_frames(model: Model, members: int, placement: Placement) -> int:
    """How many frames of output fit in the devices' memory."""
    per_frame = _COPIES_OF_OUTPUT * _frame_bytes(model, members)
    return int(min(_output_memory(placement), 1e18) // per_frame)


def _frame_bytes(model: Model, members: int) -> int:
    return 4 * members * math.prod(model.domain.state_shape)


def _output_memory(placement: Placement) -> float:
    shares = len(placement.mesh.local_devices) if placement.mesh and placement.slab else 1
    return min(machine_memory(), shares * device_memory(placement.devices))


def require_memory(model: Model, frames: int, members: int, placement: Placement) -> None:
    """Refuse a run whose output cannot fit."""
    size, memory = frames * _frame_bytes(model, members), _output_memory(placement)
    if _COPIES_OF_OUTPUT * size > memory:
        raise ValueError(
            f"the output of {members} members and {frames} frames takes {size / 1e9:,.1f} GB, and "
            f"{_COPIES_OF_OUTPUT} times that while it is made, but memory holds {memory / 1e9:,.1f} GB; "
            "stream it in shorter chunks, with jenjoi.stream(..., chunk=) or --chunk"
        )


def _checked_initial(model: Model, initial: Any, members: int | None, method: Method) -> tuple[Any, int]:
    """`initial` as None, a state or an array, and the number of members."""
    frame, held = model.domain.state_shape, None
    if isinstance(initial, State):
        expected = (model.past + model.future, *model.domain.shape)
        slab = initial.bookkeeping.slab
        window = slab.outline(initial.window) if slab else initial.window
        if window.shape[1:] != expected:
            raise ValueError(
                f"initial is the state of a model with windows {window.shape[1:]}; expected {expected}"
            )
        if len({initial.bookkeeping.origin, origin_of(model)} - {None}) > 1:
            raise ValueError(
                "initial is the state of a model with another grid or normalisation; start this one from "
                f"the last {model.past} frames of the earlier run's ensemble, or cold"
            )
        held = len(initial.window)
    elif initial is not None:
        if hasattr(initial, "state"):
            raise ValueError("initial is a whole result; pass result.state")
        initial = as_floats(initial, "initial")
        leading = initial.shape[: initial.ndim - len(frame)]
        if initial.shape[len(leading) :] != frame or len(leading) not in (1, 2) or leading[-1] != model.past:
            raise ValueError(
                f"initial has shape {initial.shape}; expected the {model.past} past frames, "
                f"{(model.past, *frame)} or "
                f"(members, {', '.join(map(str, (model.past, *frame)))})"
                + shape_hint(initial.shape, frame, model.past)
            )
        held = leading[0] if len(leading) == 2 else None
        if not is_traced((initial, model)):
            count = np.sum(~np.isfinite(initial) & like_a_state(model, model.sea))
            if count:
                raise ValueError(
                    f"initial holds {count} NaN or infinite values off the land mask; expected whole frames"
                )

    if members is None:
        members = _DEFAULT_MEMBERS if held is None else held
    require_count(members, "members")
    if held is not None and members != held:
        raise ValueError(f"members is {members}, but initial holds {held}; expected the same number")
    if members < method.fewest_members:
        raise ValueError(
            f"members is {members}; {type(method).__name__} is an ensemble method "
            f"and needs at least {method.fewest_members}"
        )
    return initial, int(members)
