"""Tuning on an archive, where twin experiments stand in for the user's observations."""

import functools

from jenjoi import methods
from jenjoi.model.model import Model
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.budget import Budget
from jenjoi.training.fits.forecast_error import with_forecast_error
from jenjoi.training.held_out.twins import twins
from jenjoi.training.tuning.transform import first_space
from jenjoi.training.tuning.tune import Tunable, tuned_if_confirmed


def tuned_on_twins(model: Model, dataset: Dataset, budget: Budget, name: str) -> Model:
    """`model`, which has its first settings, with those of the method of that `name` tuned."""

    @functools.cache
    def trusting(share: float) -> Model:
        return model if share == 1 else with_forecast_error(model.trusting(share), dataset)

    tunable = None
    if name == "transform":
        tunable = Tunable(first_space(model), lambda settings: settings.put_in(trusting(settings.trust)))
    method = methods.resolve(name, model=model)
    cases, unseen = (twins(model, method, dataset, budget, draw) for draw in (0, 1))
    return tuned_if_confirmed(model, name, cases, unseen, budget, tunable)
