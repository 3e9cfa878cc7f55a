"""The observation error, estimated from the innovations when the user gives none."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jenjoi.data.conventions.coordinates import labels_of
from jenjoi.model.model import Model
from jenjoi.runtime.arrays import is_table

PILOT_FRAMES = 400

# Relative to the climatological standard deviation.
_FIRST_GUESS, _LIMITS = 0.3, (0.02, 3.0)
_MOST_RUNS = 6
_FEWEST_REPORTS = 30


def fitted_std(model: Model) -> dict[str, float]:
    """The observation error of each variable, if training on observations has estimated it."""
    found = np.asarray(model.report.observations.get("std", ()))
    return {name: float(f"{std:.3g}") for name, std in zip(labels_of(model).variables, found, strict=False)}


def estimated_std(
    model: Model, observations: Any, variables: list[str], kept: dict[str, float], pilot: Callable[[Any], Any]
) -> tuple[dict[str, float], dict[str, Any]]:
    """The estimated observation errors of `variables`: by name, and as a `std` for the `tidied` observations.

    Each variable gets an estimate, and so does each of several sources that report it at the same time.
    Estimates that a state has `kept` are reused. `pilot(std)` returns the reports of a short run.
    """
    groups = {name: _Group(name) for name in variables}
    groups |= {str(group): group for name in variables for group in _concurrent(model, observations, name)}
    known = fitted_std(model) | {
        name: x for name, x in kept.items() if name in (*labels_of(model).variables, *groups)
    }

    def for_rows(estimates: dict[str, float], variable: str, table: Any, column: str) -> Any:
        own = {g.source: estimates[n] for n, g in groups.items() if g.variable == variable and n in estimates}
        usual = own.pop(None)
        return table[column].map(own).astype(float).fillna(usual).to_numpy() if own else usual

    def as_std(estimates: dict[str, float]) -> dict[str, Any]:
        from jenjoi.data.tables.standard_form import SOURCE

        return {name: for_rows(estimates, name, observations, SOURCE) for name in variables}

    def excess(trial: dict[str, float]) -> dict[str, float]:
        with warnings.catch_warnings(action="ignore"):  # The main run will warn.
            reports = pilot(as_std(known | trial))
        found = {}
        for name in trial:
            variable, source = groups[name]
            own = reports[(reports["variable"] == variable) & (reports["status"] == "used")]
            own = own[np.isclose(own["std"], for_rows(known | trial, variable, own, "source"), 1e-4, 0)]
            own = own if source is None else own[own["source"] == source]
            if len(own) >= _FEWEST_REPORTS:
                found[name] = _excess(own, trial[name])
            elif source is None:
                raise ValueError(
                    f"std is missing, and {len(own)} reports of {variable} are too few to estimate it; "
                    "give the standard deviation of the observation error"
                )
        return found

    names = labels_of(model).variables
    unit = np.asarray(model.domain.normalisation.unit)
    sea = np.asarray(model.sea)
    units = dict(zip(names, (float(x[wet].mean()) for x, wet in zip(unit, sea, strict=True)), strict=True))
    known |= _roots(
        excess, {name: units[group.variable] for name, group in groups.items() if name not in known}
    )
    if few := [name for name in groups if name not in known]:
        warnings.warn(
            f"too few reports to estimate the std of {', '.join(few)}, so that of all sources is used; "
            "give a std for each source if they differ",
            stacklevel=3,
        )
    return known, as_std(known)


class _Group(NamedTuple):
    """The reports of a `variable` from one `source`, or from all."""

    variable: str
    source: str | None = None

    def __str__(self) -> str:
        return f"{self.variable} in {self.source}"


def _concurrent(model: Model, observations: Any, variable: str) -> list[_Group]:
    """The sources of `variable` with no std whose periods overlap. Consecutive ones count as one record."""
    from jenjoi.data.tables.standard_form import SOURCE

    if not is_table(observations) or SOURCE not in observations:
        return []
    table = observations[observations[variable].notna() & observations[f"{variable}_std"].isna()]
    time = table[labels_of(model).time].dropna().groupby(table[SOURCE], sort=False)
    first, last = time.min(), time.max()
    overlap = (first.to_numpy()[:, None] <= last.to_numpy()) & (last.to_numpy()[:, None] >= first.to_numpy())
    return [_Group(variable, source) for source in first.index[overlap.sum(axis=1) > 1]]


def _roots(
    excess: Callable[[dict[str, float]], dict[str, float]], units: dict[str, float]
) -> dict[str, float]:
    """The std of each name at which `excess` is zero, by the secant method. Names it omits are dropped."""
    guesses = {name: math.log(_FIRST_GUESS * unit) for name, unit in units.items()}
    earlier: dict[str, tuple[float, float]] = {}
    for _ in range(_MOST_RUNS if guesses else 0):
        found = excess({name: math.exp(guess) for name, guess in guesses.items()})
        tried, guesses = guesses, {}
        for name, value in found.items():
            slope, guess = -0.7, tried[name]
            if name in earlier:
                slope = np.clip((value - earlier[name][1]) / (guess - earlier[name][0] or np.inf), -1, -0.1)
            earlier[name] = guess, value
            least, most = (math.log(limit * units[name]) for limit in _LIMITS)
            guesses[name] = float(np.clip(guess - np.clip(value / slope, -1.2, 1.2), least, most))
        if all(abs(guess - tried[name]) < 0.04 for name, guess in guesses.items()):
            break
    return {name: float(f"{math.exp(guess):.3g}") for name, guess in guesses.items()}


def _excess(reports: Any, std: float) -> float:
    """The log of the ratio of the observation error diagnosed from `reports` to the assumed `std`.

    The diagnosed variance is E[(y − forecast) (y − analysis)] (Desroziers et al. 2005).
    """
    value = reports["value"] - reports["offset"]
    products = ((value - reports["forecast"]) * (value - reports["analysis"])).to_numpy()
    # Spin-up is skipped: its large innovations would add only noise.
    settled = np.argsort(reports.iloc[:, 0].to_numpy(), kind="stable")[len(reports) // 8 :]
    return 0.5 * math.log(max(products[settled].mean() / std**2, 0.01))
