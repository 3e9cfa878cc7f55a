"""Models made from what users already have: a denoiser, or a simulator."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.linalg.covariance import SMALLEST_VARIANCE, Covariance
from jenjoi.methods.transform.search import Settings, with_first_settings
from jenjoi.methods.transform.tuning import CALIBRATED_MEMBERS
from jenjoi.model.dynamics import Simulator
from jenjoi.model.model import Model
from jenjoi.model.normalisation import Bounds
from jenjoi.model.surrogate import fit_covariance
from jenjoi.runtime.arrays import as_floats, require_count
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.archive.layout import Channels, are_first, channels_last
from jenjoi.training.archive.record import Periodic, Record, read_record, surrogate_model
from jenjoi.training.budget import Budget
from jenjoi.training.fits.forecast_error import with_forecast_error, with_known_inputs
from jenjoi.training.tuning.on_twins import tuned_on_twins
from jenjoi.training.tuning.tune import named_method

_CALIBRATION_STEPS = 500  # The tuning is as long as that of a training of so many steps.
_MOST_PAIRED_FRAMES = 256
_NOISE_SAMPLES, _NOISE_VALUES = 8192, 2**19


def from_denoiser(
    denoiser: Callable[[Any, Array, Array], Array],
    params: Any,
    data: Any,
    past: int = 2,
    future: int = 1,
    *,
    periodic: Periodic = False,
    channels: Channels = False,
    validation: float = 0.15,
    calibrate: bool = True,
    method: str | None = None,
    auxiliary: Any = None,
    bounds: Any = None,
) -> Model:
    """Make a model for `jenjoi.filter` from a denoiser of your own.

    `denoiser(params, noisy, sigma)` estimates a clean window from `noisy` = window + `sigma` · ε.
    Windows are `(past + future, *state)`, `sigma` is a scalar, and both are in the data's units.
    It must be a differentiable JAX function. `data`, read as `train` reads it, supplies the
    normalisation, the surrogate and the calibration; a few hundred windows are enough.

    Every method runs on the model, and it takes seasons and a `Model.with_joint_error` as a trained one does.

    Args:
        periodic, channels, validation, calibrate, method: As for `train`.
        auxiliary: As for `train`, but only fields that vary in time. They correct the denoiser linearly.
        bounds: As for `train`, but they only clip, since the denoiser has the data's units. By default none.
    """
    named_method(method)
    leading = are_first(channels)
    record = _clipped(read_record(channels_last(data, leading), periodic, bool(channels)), bounds)
    given = record.read_auxiliary(auxiliary)
    if given.fixed is not None:
        raise ValueError("auxiliary has fields that never vary; give those to the denoiser in its params")
    dataset = with_known_inputs(record.dataset(past, future, validation, single_scale=True), record, given)
    model = surrogate_model(record, dataset, past, denoiser)._laid_out(leading)
    window = (past + future, *model.domain.state_shape)
    _require_shape("denoiser", "a window", window, lambda x: denoiser(params, x, jnp.float32(1)))

    model = with_forecast_error(model._with_process(params=params, tasks=("joint",)), dataset)
    if calibrate:
        # No inner members, since each member's forecast takes dozens of denoiser passes.
        model = with_first_settings(model)._with_calibration(inner_members=0)
        model = tuned_on_twins(model, dataset, Budget(steps=_CALIBRATION_STEPS), method or "transform")
    if model.process.response is not None:
        model = model._with_process(response=model.process.response.replace(labels=given.labels))
    return model._with_default(method or model.methods.default)


def _clipped(record: Record, bounds: Any) -> Record:
    """`record` with the limits in `bounds`, and no change of variable."""
    warp = None if bounds is None else record.bounded(bounds).warp
    if not isinstance(warp, Bounds):
        return record
    return dataclasses.replace(record, warp=warp.with_curves(()))


def from_simulator(
    step: Callable[..., Any],
    data: Any,
    future: int = 1,
    *,
    noise: Any = 0.0,
    periodic: Periodic = False,
    channels: Channels = False,
    params: Any = None,
    past: int = 1,
    auxiliary: Any = None,
    traceable: bool = True,
) -> Model:
    """Make a model of x ← `step`(x) + `noise` · ε, for the filters that only forecast.

    Args:
        step: A JAX function from one frame, `(*state)`, to the next. 4DVar differentiates it. If it names
            them, it also gets `params`; a JAX `key`; the `time` of the frame that it is given; and
            `auxiliary`, the row of `jenjoi.filter`'s argument for the frame that it makes.
        data: A run of the simulator, read as `train` reads it. It supplies the normalisation, and the
            climate behind cold starts and 4DVar's background; a few hundred frames are enough. With a dict
            of such runs, of one shape, the state is a dict too, and its entries are the channels.
        future: Frames assimilated at a time.
        noise: The standard deviation of the white model error per frame; it broadcasts to a state.
            Or a dict of those, by the names of the state's entries or of its variables.
        periodic, channels: As for `train`.
        params: A pytree of arrays, which `Model.with_parameters` changes.
        past: With more than 1, `step` gets that many frames of history, `(past, *state)`, the latest last.
        auxiliary: An example of one frame's, if `step` needs any.
        traceable: False for a `step` in NumPy, Fortran or PyTorch. It is then called on the host with NumPy
            arrays, for one member at a time, and its `key` is a seed for `np.random.default_rng`. Nothing
            can differentiate it, so `4dvar` and `en4dvar` refuse it.

    Time counts frames, from 0 at the first observed one; with labels, seconds from the first of `data`.
    """
    require_count(past, "past")
    simulator = Simulator(step, int(past), tuple(data) if isinstance(data, dict) else (), bool(traceable))
    leading = are_first(channels)
    if isinstance(data, dict):
        if leading:
            raise ValueError('data is a dict, whose entries are the channels; leave out channels="first"')
        if len(shapes := {np.shape(runs) for runs in data.values()}) != 1:
            raise ValueError(
                f"data has entries of the shapes {sorted(shapes)}; expected one for all, so broadcast them"
            )
        data, channels = np.stack([as_floats(runs, "data") for runs in data.values()], axis=-1), True
    if params is not None and "params" not in simulator.takes:
        raise ValueError("params is given, but step has no argument of that name")
    record = read_record(channels_last(data, leading), periodic, bool(channels))
    if record.labels is not None and record.labels.time_step:
        simulator = dataclasses.replace(simulator, time_step=record.labels.time_step)
    dataset = record.dataset(past, future, 0.15)
    model = surrogate_model(record, dataset, past, simulator)._laid_out(leading)
    noise = _by_channel(noise, model) if isinstance(noise, dict) else as_floats(noise, "noise")
    params, auxiliary = jax.tree.map(jnp.asarray, (params, auxiliary))
    if auxiliary is not None or "auxiliary" not in simulator.takes:
        history = model.to_states(jnp.asarray(dataset.sample(dataset.training[:1])[0, :past]), land=0.0)
        _require_step(simulator, history, params=params, time=jnp.int32(0), auxiliary=auxiliary)
    _require_noise(noise, model.domain.state_shape)
    leaves = {"noise": jnp.asarray(noise)} | ({} if params is None else {"parameters": params})
    model = model._with_process(params=leaves, tasks=())
    model = model._with_process(forecast_error=_noise_covariance(model, dataset, auxiliary))
    share = min(1 / 4, _spanned_share(model, dataset))
    bandwidth = jnp.asarray(share * np.array(model.grid.extent), jnp.float32)
    return Settings(0.95, share, 0.15, again=1.0).put_in(model)._with_calibration(bandwidth=bandwidth)


def _spanned_share(model: Model, dataset: Dataset) -> float:
    """The share of each axis over which the climate has as many degrees of freedom as ten members span.

    The climate C has (tr C)² / tr C² of them, and tr C² is the mean square product of independent frames.
    """
    frames = dataset.sample(dataset.training)[:, 0]
    frames = frames.reshape(len(frames), -1)
    count = min(-(-len(frames) // 3), _MOST_PAIRED_FRAMES)
    products = frames[:count] @ frames[-count:].T
    trace = np.mean(np.sum(frames**2, axis=1, dtype=float))
    freedom = trace**2 / (np.mean(products**2, dtype=float) + 1e-30)
    axes = model.domain.sites.positions.shape[1] if model.domain.sites else len(model.space)
    return float((CALIBRATED_MEMBERS - 1) / max(freedom, 1)) ** (1 / axes)


def _by_channel(noise: dict[str, Any], model: Model) -> np.ndarray:
    """A dict of `noise` by entry of the state or by variable, as an array. Missing names get zero."""
    labels = model.domain.labels
    names = getattr(model.process.network, "names", ()) or (labels.variables if labels else ())
    if not set(noise) <= set(names):
        raise ValueError(f"noise names {list(noise)}; expected some of {list(names)}, or no dict")
    parts = np.broadcast_arrays(*(as_floats(noise.get(name, 0.0), "noise") for name in names))
    return np.stack(parts, axis=-1) if model.domain.has_channels else parts[0]


def _noise_covariance(model: Model, dataset: Dataset, auxiliary: Any) -> Covariance:
    """The model error covariance Q: that of the simulator's additive noise over the future frames."""
    shape = model.process.forecast_error.shape
    count = 2 * int(np.clip(_NOISE_VALUES // np.prod(shape), 8, _NOISE_SAMPLES))
    if not np.any(model.process.params["noise"]):
        return model.process.forecast_error.scaled(SMALLEST_VARIANCE / model.process.forecast_error.variance)
    simulator: Any = model.process.network
    if "key" in simulator.takes or ("auxiliary" in simulator.takes and auxiliary is None):
        # A step that is random, or lacks its auxiliary input, is replaced by persistence: the noise adds up.
        model = model._with_process(network=Simulator(lambda x: x))
    past = np.resize(dataset.sample(dataset.training)[:, : model.past], (count, model.past, *shape[1:]))
    dynamics = model.during(0, None if auxiliary is None else jnp.stack([auxiliary] * model.future)).dynamics
    controls = jax.random.normal(jax.random.key(0), (count, *shape), jnp.float32)
    errors = jax.jit(lambda x, q: dynamics.driven_future(x, q) - dynamics.expected_future(x))(past, controls)
    seen, unseen = np.split(np.nan_to_num(errors), 2)
    return fit_covariance(seen, unseen, model.grid, model.domain.homogeneous)


def _require_noise(noise: np.ndarray, shape: tuple[int, ...]) -> None:
    sizes = zip(reversed(noise.shape), reversed(shape), strict=False)
    broadcasts = noise.ndim <= len(shape) and all(size in (1, whole) for size, whole in sizes)
    if not broadcasts or not np.all(np.isfinite(noise) & (noise >= 0)):
        raise ValueError(f"noise is {noise}; expected values of zero or more that broadcast to {shape}")


def _require_step(simulator: Simulator, history: Array, **given: Any) -> None:
    """Refuse a simulator that does not take `history` to a frame."""
    shape = history.shape[1:]
    if not simulator.traceable:
        given |= {"key": jax.random.key_data(jax.random.key(0))}
        taken = {name: given[name] for name in simulator.takes if given[name] is not None}
        found = simulator.on_host(history, taken)
        if found.shape != shape:
            raise ValueError(f"step returns {found.shape}; expected a frame, {shape}")
        return

    def step(frame: Array) -> Array:
        return simulator(jnp.stack([frame] * len(history)), key=jax.random.key(0), **given)

    try:
        _require_shape("step", "a frame", shape, step)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "JAX cannot trace step; if it is written in anything else, pass traceable=False"
        ) from error


def _require_shape(name: str, what: str, shape: tuple[int, ...], function: Callable[[Array], Any]) -> None:
    found = jax.eval_shape(function, jax.ShapeDtypeStruct(shape, jnp.float32))
    if getattr(found, "shape", None) != shape:
        raise ValueError(f"{name} returns {jax.tree.map(jnp.shape, found)}; expected {what}, {shape}")
