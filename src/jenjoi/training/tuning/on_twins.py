"""Tuning on an archive, where twin experiments stand in for the user's observations."""

from jenjoi import methods
from jenjoi.model.model import Model
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.budget import Budget
from jenjoi.training.fits.forecast_error import with_forecast_error
from jenjoi.training.held_out.twins import twins
from jenjoi.training.tuning.tune import tuned_if_confirmed


def tuned_on_twins(model: Model, dataset: Dataset, budget: Budget, name: str, afresh: bool = True) -> Model:
    """`model` with the method `name` tuned. Unless `afresh`, its present settings are tried first."""
    method = methods.resolve(name, model=model)
    search = method._search_on_twins(model, name, lambda x: with_forecast_error(x, dataset), afresh)
    cases, unseen = (twins(model, method, dataset, budget, draw) for draw in (0, 1))
    return tuned_if_confirmed(model, name, cases, unseen, budget, search)
