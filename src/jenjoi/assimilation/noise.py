"""The observations' error, estimated from the innovations when the user gives none."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jenjoi.data.conventions.coordinates import labels_of
from jenjoi.model.model import Model

PILOT_FRAMES = 400

# Relative to the climate's variation.
_FIRST_GUESS, _LIMITS = 0.3, (0.02, 3.0)
_MOST_RUNS = 6
_FEWEST_REPORTS = 30


def fitted_std(model: Model) -> dict[str, float]:
    """The error of each variable, if the model was trained on observations and has found it."""
    found = np.asarray(model.settings.get("observations", {}).get("std", ()))
    return {name: float(f"{std:.3g}") for name, std in zip(labels_of(model).variables, found, strict=False)}


def estimated_std(
    model: Model, variables: list[str], pilot: Callable[[dict[str, float]], Any]
) -> dict[str, float]:
    """The std of each variable at which E[(y − forecast) (y − analysis)] = std² (Desroziers et al. 2005).

    `pilot` gives the reports of a short run with those errors. The root is found by the secant method.
    """
    names, unit, sea = labels_of(model).variables, np.asarray(model.normalisation.unit), np.asarray(model.sea)
    units = np.array([unit[names.index(name)][sea[names.index(name)]].mean() for name in variables])
    guess, earlier = np.log(_FIRST_GUESS * units), None
    for _ in range(_MOST_RUNS):
        with warnings.catch_warnings(action="ignore"):  # The run itself will give them.
            reports = pilot(dict(zip(variables, np.exp(guess).tolist(), strict=True)))
        excess = np.array(
            [
                _excess(reports, name, math.exp(log_std))
                for name, log_std in zip(variables, guess, strict=True)
            ]
        )
        slope = np.full(len(guess), -0.7)
        if earlier is not None:
            slope = np.clip(
                (excess - earlier[1]) / np.where(guess == earlier[0], np.inf, guess - earlier[0]), -1, -0.1
            )
        earlier = guess, excess
        guess = np.clip(
            guess - np.clip(excess / slope, -1.2, 1.2), *(np.log(limit * units) for limit in _LIMITS)
        )
        if np.abs(guess - earlier[0]).max() < 0.04:
            break
    return {name: float(f"{value:.3g}") for name, value in zip(variables, np.exp(guess), strict=True)}


def _excess(reports: Any, variable: str, std: float) -> float:
    """The logarithm of the error that the reports show, over `std`."""
    own = reports[
        (reports["variable"] == variable)
        & np.isclose(reports["std"], std, 1e-4)
        & (reports["status"] == "used")
    ]
    if len(own) < _FEWEST_REPORTS:
        raise ValueError(
            f"std is missing, and {len(own)} reports of {variable} are too few to estimate it; "
            "give the standard deviation of the observation error"
        )
    value = own["value"] - own["offset"]
    products = ((value - own["forecast"]) * (value - own["analysis"])).to_numpy()
    # The first frames know little, and their large innovations would add only noise.
    settled = np.argsort(own.iloc[:, 0].to_numpy(), kind="stable")[len(own) // 8 :]
    return 0.5 * math.log(max(products[settled].mean() / std**2, 0.01))
