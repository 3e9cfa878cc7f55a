"""The settings of `transform` that a model holds, and where their search begins."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from jenjoi.methods.search import Search, Space
from jenjoi.methods.transform.tuning import CALIBRATED_MEMBERS, is_deterministic, tuning
from jenjoi.model.model import Model

# Ten members span too few directions, so on small grids the filter runs more than it returns.
_INNER_MEMBERS, _MOST_VALUES_FOR_THEM = 40, 8192


@dataclasses.dataclass(frozen=True)
class Settings:
    """The settings of `Transform`, as they hold for ten members.

    Attributes:
        weight: The ensemble's share of the covariance.
        radius, depth: The localisation radius, as a share of the longest horizontal or the vertical axis.
        relaxation, projection, tolerance: As in `Calibration`.
        again: Whether the future is forecast again from the updated past, as 0 or 1.
        inflation: The strength of the adaptive, finite-size inflation; 0 turns it off.
        trust: The share of the network's correction that the forecast takes.
        error: A factor on the model error covariance Q.
        relinearisations: Whether the update of the past is redone, as 0 or 1.
    """

    weight: float
    radius: float
    relaxation: float = 0.0
    projection: float = 0.0
    tolerance: float = 1.0
    trust: float = 1.0
    again: float = 0.0
    inflation: float = 0.0
    error: float = 1.0
    depth: float = 1.0
    relinearisations: float = 0.0

    @classmethod
    def of(cls, model: Model) -> "Settings":
        """The settings that `model` holds."""
        found = tuning(model, CALIBRATED_MEMBERS)
        sizes, widths = np.array(model.grid.extent), np.asarray(found.bandwidth)
        upright = np.arange(len(sizes)) == model.grid.vertical
        return cls(
            weight=float(found.ensemble_weight),
            radius=float(widths[~upright].max() / sizes[~upright].max()),
            relaxation=float(found.relaxation),
            projection=float(model.methods.calibration.projection or 0),
            tolerance=float(model.methods.calibration.tolerance or 1),
            again=float(found.again),
            inflation=float(found.inflation),
            depth=float(np.prod((widths / sizes)[upright])),
            relinearisations=float(found.relinearisations),
        )

    def put_in(self, model: Model) -> Model:
        """`model` with these settings, except `trust`, after which the caller must refit the model error."""
        sizes = np.array(model.grid.extent)
        upright = np.arange(len(sizes)) == model.grid.vertical
        bandwidth = np.where(upright, self.depth * sizes, max(1.0, self.radius * sizes[~upright].max()))
        # The file format stores each of these as a pair.
        saved = {"again": self.again, "doubt": self.inflation}
        if self.relinearisations:  # Without the entry, the step is not compiled.
            saved["relinearisations"] = self.relinearisations
        pairs = {name: jnp.asarray(np.full(2, value, np.float32)) for name, value in saved.items()}
        return model._with_calibration(
            ensemble_weight=jnp.float32(self.weight),
            bandwidth=jnp.asarray(bandwidth.astype(np.float32)),
            relaxation=jnp.float32(self.relaxation),
            projection=jnp.float32(self.projection) if self.projection else None,
            tolerance=jnp.float32(self.tolerance),
            corrections=pairs,
        )._with_process(forecast_error=model.process.forecast_error.scaled(self.error))


LADDERS = {
    # A network fitted to little data can win one step ahead, and still lose when it is iterated.
    "trust": (0.1, 0.4, 0.7, 1.0),
    # Members jump a little between frames wherever a smoother inflates, which a refit takes for model error.
    "error": (0.03, 0.1, 0.25, 0.5, 0.7, 1.0, 1.4, 2.0, 4.0),
    "relaxation": (0.7, 0.45, 0.3, 0.2, 0.15, 0.1, 0.05, 0.0),
    "weight": (0.0, 0.25, 0.5, 0.7, 0.85, 0.95, 0.98, 1.0),
    "radius": (1 / 128, 1 / 64, 1 / 32, 1 / 16, 3 / 32, 1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2, 1.0, 4.0),
    "again": (0.0, 1.0),
    "inflation": (0.0, 0.1, 0.3),
    "tolerance": (1.0, 2.0, 4.0),
    "depth": (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0, 4.0),
    "projection": (0.0, 1.5, 3.0, 5.0),
    "relinearisations": (0.0, 1.0),
}
# Several radii: from one far too wide, the search zeroes the ensemble's weight, and then no radius matters.
UNPREDICTABLE = (Settings(0.25, 1 / 4, 0.1), Settings(0.5, 1 / 8, 0.1), Settings(0.25, 1 / 16, 0.3))
DETERMINISTIC = (
    Settings(0.98, 3 / 16, 0.1, again=1.0, inflation=0.3),
    Settings(0.95, 1 / 32, 0.15),
    Settings(1.0, 4.0, tolerance=2.0, again=1.0, inflation=0.1),
)
_HEAVY_TAILED = (Settings(0.5, 3 / 16, 0.3),)


def space_of(model: Model, starts: tuple[Settings, ...], *names: str) -> Space:
    """The search space over the settings `names` that apply to `model`, and `depth` if it has levels."""
    names += ("depth",) * (model.grid.vertical is not None)
    applies = {
        "trust": model.process.has_network,
        "projection": "joint" in model.process.tasks,
        "relinearisations": is_deterministic(model),
    }
    ladders = {name: values for name, values in LADDERS.items() if name in names and applies.get(name, True)}
    # A projection's noise is a poor kind of inflation, which would mask the other settings. And
    # relinearising makes every later trial dearer.
    last = {name: ladders.pop(name) for name in ["projection", "relinearisations"] if name in ladders}
    # A wider localisation removes more spread, so it may pay only together with more relaxation.
    return Space(starts, ladders, last, {"radius": 1, "relaxation": -1})


def search_over(model: Model, *names: str, guesses: Sequence[Settings] = ()) -> Search:
    """The search over the settings `names`, from the model's own or the best of some `guesses`."""
    space = space_of(model, (Settings.of(model), *guesses), *names)
    return Search(space, lambda settings: settings.put_in(model))


def full_search(model: Model) -> Search:
    """The search over all that a user's observations can decide."""
    names = set(LADDERS) - {"trust", "error", "depth"}
    return search_over(model, *names, guesses=(*UNPREDICTABLE, *DETERMINISTIC))


def search_on_twins(model: Model, refitted: Callable[[Model], Model], afresh: bool) -> Search:
    """The search over `first_space`. Each weight of the network's correction gets a `refitted` Q."""

    @functools.cache
    def trusting(share: float) -> Model:
        return model if share == 1 else refitted(model.trusting(share))

    space = first_space(model)
    if not afresh:
        space = dataclasses.replace(space, starts=(Settings.of(model), *space.starts))
    return Search(space, lambda settings: settings.put_in(trusting(settings.trust)))


def first_space(model: Model) -> Space:
    """The search space of a model that has not been tuned yet."""
    usual = ("relaxation", "weight", "radius", "again", "projection")
    # The tolerance is left out. Twins have the right std and the right model, so they would always raise it.
    if is_deterministic(model):
        return space_of(model, DETERMINISTIC, *usual, "inflation", "relinearisations")
    if model.domain.is_heavy_tailed:  # The learned correction mends the spread and the marginals later.
        return space_of(model, _HEAVY_TAILED, "weight", "radius")
    return space_of(model, UNPREDICTABLE, *usual, "trust")


def with_first_settings(model: Model) -> Model:
    """`model` with the first start of `first_space`, and with inner members where they help."""
    model = first_space(model).starts[0].put_in(model)
    if is_deterministic(model):  # Even if ten members span the state, more sample its nonlinearity better.
        return with_inner_members(model, fewest_values=1)
    return model if model.domain.is_heavy_tailed else with_inner_members(model)


def with_inner_members(model: Model, fewest_values: int = CALIBRATED_MEMBERS) -> Model:
    """`model` set to run more members than it returns, unless its state is too small or too large."""
    wanted = fewest_values <= model.domain.mean.size <= _MOST_VALUES_FOR_THEM
    return model._with_calibration(inner_members=_INNER_MEMBERS * wanted)
