"""Tuning on an archive, where twin experiments stand in for the user's observations."""

import dataclasses
import functools

from jenjoi import methods
from jenjoi.methods.search import Search
from jenjoi.methods.transform.search import Settings, first_space
from jenjoi.model.model import Model
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.budget import Budget
from jenjoi.training.fits.forecast_error import with_forecast_error
from jenjoi.training.held_out.twins import twins
from jenjoi.training.tuning.tune import tuned_if_confirmed


def tuned_on_twins(model: Model, dataset: Dataset, budget: Budget, name: str, afresh: bool = True) -> Model:
    """`model` with the method `name` tuned. Unless `afresh`, its present settings are tried first."""

    @functools.cache
    def trusting(share: float) -> Model:
        return model if share == 1 else with_forecast_error(model.trusting(share), dataset)

    search = None
    if name == "transform":
        space = first_space(model)
        starts = space.starts if afresh else (Settings.of(model), *space.starts)
        search = Search(
            dataclasses.replace(space, starts=starts),
            lambda settings: settings.put_in(trusting(settings.trust)),
        )
    method = methods.resolve(name, model=model)
    cases, unseen = (twins(model, method, dataset, budget, draw) for draw in (0, 1))
    return tuned_if_confirmed(model, name, cases, unseen, budget, search)
