"""Detecting filter divergence, poor fits and a wrong observation error."""

import warnings
from collections.abc import Callable

import jax
import numpy as np

from jenjoi.cycle.quality import REJECTED, STATUSES
from jenjoi.cycle.result import Result
from jenjoi.data.source import like_a_state
from jenjoi.methods import Method
from jenjoi.model.model import Model
from jenjoi.observations import Indirect, Observations
from jenjoi.runtime.arrays import is_traced

_FAR = 20.0  # Standard deviations of the climate, unless the archive itself went half as far.
_LARGE_INNOVATION = 5.0
_LASTING_WINDOWS = 30
_NOTABLE_FACTOR = 1.2


class DivergenceError(FloatingPointError):
    """A member stopped being finite. `result` holds the run, whose earlier windows are sound."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


def raise_on_failure(
    found: list[Result],
    earlier_windows: int,
    future: int,
    repeated: int,
    labelled: Callable[[], list[Result]],
) -> None:
    """Outside `jit`, turn the first failure flag into an error."""
    flags = [result.info.failed for result in found]
    if is_traced(flags) or not np.any(flags):
        return
    trajectory, window = np.argwhere(flags)[0].tolist()
    window += earlier_windows
    several = len(found) > 1
    raise DivergenceError(
        f"a member{f' of trajectory {trajectory}' * several} turned non-finite in window {window}, "
        f"which starts at frame {max(0, window * future - repeated)}; "
        "check the observations and their units there",
        jax.tree.map(lambda *parts: np.stack(parts), *found) if several else labelled()[0],
    )


class DivergenceMonitor:
    """Warns once of each sign of divergence: members far from the climate, or innovations that stay large."""

    def __init__(self, model: Model, method: Method) -> None:
        self._model = model
        self._method = method
        self._misfit = np.zeros(2)  # The sum of the squared standardised residuals, and their number.
        self._recent = np.zeros(0)  # The innovation statistics of the latest windows.
        self._statuses = np.zeros(len(STATUSES), int)
        self._seen = 0
        self._std_factor = 1.0
        self._warned: set[str] = set()

    def look(self, result: Result, first_frame: int, observations: Observations) -> None:
        """Check the next chunk's `result`, before it is labelled, and add to the run's statistics."""
        if is_traced((result, self._model)) or np.asarray(result.info.failed).any():
            return
        if result._record is not None:
            self._statuses += np.bincount(np.ravel(result._record.status), minlength=len(STATUSES))
            self._seen += int(np.sum(~np.isnan(result._record.forecast)))
        self._std_factor = 1.0 if result.std_factor is None else float(result.std_factor)
        # A poor fit of linear observations says nothing about a method that estimates their error itself.
        judged = not self._method._answers_misfit or isinstance(observations, Indirect)
        if result.info.misfit is not None and judged and observations.log_density is None:
            self._misfit += np.dot(result.info.observed, result.info.misfit), np.sum(result.info.observed)
        if evidence := self._far_from_climate(result, first_frame):
            self._warn("the members have left the model's climate", evidence)
        observed = np.asarray(result.info.innovation)[np.asarray(result.info.observed) > 0]
        self._recent = np.append(self._recent[-_LASTING_WINDOWS:], observed)
        if evidence := self._large_innovations():
            self._warn("the innovations stay far too large", evidence)

    def _far_from_climate(self, result: Result, first_frame: int) -> str | None:
        """A description of the members' furthest value from the climate, if it is too far."""
        model = self._model
        scaling, mean = model.domain.normalisation, np.asarray(result.mean)
        centre, unit = (like_a_state(model, x) for x in (scaling.centre, scaling.unit))
        spread = np.asarray(result.spread)
        far = np.nan_to_num((np.abs(mean - centre) + spread) / unit)
        if model.domain.is_heavy_tailed:
            ends = (model.domain.channels_last(model.to_fields(mean + s)) for s in (-spread, spread))
            far = np.maximum(*map(np.abs, ends))
        if far.max() > max(_FAR, 2 * float(model.domain.extreme or 0)):
            worst = np.unravel_index(far.argmax(), far.shape)
            return (
                f"at frame {first_frame + worst[0]} they reach {mean[worst]:.4g} ± "
                f"{result.spread[worst]:.3g} where it has {centre[worst[1:]]:.4g} ± {unit[worst[1:]]:.3g}"
            )
        return None

    def _large_innovations(self) -> str | None:
        """A description of the recent innovations, if their running median is too large."""
        # Heavy-tailed fields are exempt: in a long shower, innovations outgrow the climatological variance.
        if len(self._recent) < _LASTING_WINDOWS or self._model.domain.is_heavy_tailed:
            return None
        stretches = np.lib.stride_tricks.sliding_window_view(self._recent, _LASTING_WINDOWS)
        largest = np.median(stretches, axis=1).max()
        if largest > _LARGE_INNOVATION:
            return (
                f"for {_LASTING_WINDOWS} windows their variance was {largest:.3g} times what "
                "the filter expects. It has lost the field, or std is too small"
            )
        return None

    def summarise(self) -> None:
        """At the end of the run, warn of a wrong `std`, a poor fit, and the reports that were rejected."""
        if not 1 / _NOTABLE_FACTOR < self._std_factor < _NOTABLE_FACTOR:
            self._warn(
                "std seems wrong",
                f"the innovations show {self._std_factor:.2f} times that error, which the filter used",
            )
        # The mean of n squared standard normal residuals has variance 2 / n.
        squares, count = self._misfit
        if count and squares / count > _NOTABLE_FACTOR**2 + 4 * (2 / count) ** 0.5:
            remedy = "Tune the method with jenjoi.calibrate(..., method=), or train the model with method="
            if self._method._answers_misfit:
                remedy = "Check the operator and std, and try more members"
            self._warn(
                "the members fit the observations worse than their error",
                f"they miss them by {(squares / count) ** 0.5:.2f} times std. {remedy}",
            )
        rejected = dict(zip(STATUSES[REJECTED:], self._statuses[REJECTED:], strict=True))
        if reasons := [f"{number} {status}" for status, number in rejected.items() if number]:
            self._warn(f"rejected {sum(rejected.values())} of {self._seen} reports", ", ".join(reasons))

    def _warn(self, trouble: str, evidence: str) -> None:
        if trouble not in self._warned:
            self._warned.add(trouble)
            warnings.warn(f"{trouble}: {evidence}", stacklevel=4)
