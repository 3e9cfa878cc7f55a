"""Held-out problems, and `evaluate`, which runs a method on them in one compiled program."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.cycle import driver
from jenjoi.cycle.quality import Quality
from jenjoi.methods import Method, State
from jenjoi.methods.transform.tuning import CALIBRATED_MEMBERS, with_optional_steps
from jenjoi.model.model import Model
from jenjoi.observations import Observations
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.runtime.settings import traced_if_possible
from jenjoi.training.held_out.scores import Scores, terms


class Case(NamedTuple):
    """One filter run: its start, the `observations` it assimilates, and the `targets` it is scored on.

    Attributes:
        start: The members' first windows, as fields; None for a cold start.
        frame: The number of the first observed frame.
    """

    start: Array | np.ndarray | None
    frame: int
    seed: int
    observations: Observations
    targets: Observations


class Analysis(NamedTuple):
    """A case's ensemble as fields, before any bounds or correction.

    Attributes:
        mean, spread: `(time, channel, *space)`. The spread has the divisor N − 1.
        members: The first few, `(member, time, channel, *space)`.
        restart: All members' first frame, as the `start` of another run of the case.
        innovation: The sum of the squared normalised innovations, and their number.
    """

    mean: np.ndarray
    spread: np.ndarray
    members: np.ndarray
    restart: np.ndarray
    innovation: np.ndarray


class Cases(Protocol):
    """Problems on which any method can be scored."""

    def scores(self, model: Model, method: Method) -> Scores: ...


class Rules(NamedTuple):
    """How some cases are run and scored.

    Attributes:
        exact: Whether the targets are the truth, and not noisy reports.
        spin_up: The number of first frames that are not scored.
        screen: Whether quality control runs.
    """

    exact: bool
    spin_up: int = 0
    screen: bool = False


@dataclasses.dataclass(frozen=True)
class HeldOut:
    """`cases` of one shape, from the training data. Case i has observing network i mod `networks`."""

    cases: Sequence[Case]
    rules: Rules
    networks: int = 1
    lag: int = 0

    def __getitem__(self, some: slice) -> "HeldOut":
        return dataclasses.replace(self, cases=self.cases[some])

    @property
    def frames(self) -> int:
        """The length of each case."""
        return len(self.cases[0].observations)

    def size(self, model: Model) -> int:
        """The number of state values in all frames of all cases."""
        return len(self.cases) * self.frames * model.sea.size

    def thinned(self, model: Model, size: int) -> "HeldOut":
        """An evenly spread subset of about that `size` at most."""
        return self[:: math.ceil(self.size(model) / size)]

    def shortened(self, frames: int) -> "HeldOut":
        cases = [
            x._replace(observations=x.observations[:frames], targets=x.targets[:frames]) for x in self.cases
        ]
        return dataclasses.replace(self, cases=cases)

    def starting_from(self, starts: Sequence[np.ndarray]) -> "HeldOut":
        cases = [case._replace(start=start) for case, start in zip(self.cases, starts, strict=True)]
        return dataclasses.replace(self, cases=cases)

    def scores(self, model: Model, method: Method) -> Scores:
        return self._run(model, method, None)[0]

    def analysed(self, model: Model, method: Method, members: int) -> tuple[Scores, list[Analysis]]:
        """The scores of `method` before any bounds or correction, and each case's analysis."""
        return self._run(model, _emitting_fields(method), members)

    def emitted(self, model: Model, method: Method) -> list[Analysis]:
        """Each case's analysis as the user gets it: in their units, and after any bounds or correction."""
        return self._run(model, method, 0)[1]

    def _run(self, model: Model, method: Method, members: int | None) -> tuple[Scores, list[Analysis]]:
        method = dataclasses.replace(method, lag=self.lag) if self.lag else method
        model = method._to_run(model)._for_jit()
        model = with_optional_steps(model) if self.rules.exact else model
        model = model._with_process(marginal=model.process.marginal if method.needs else None)
        program = quickly_compiled(_scored, "rules", "members")

        def one(case: Case) -> Any:
            run = functools.partial(program, model, case=case, rules=self.rules, members=members)
            return jax.device_get(traced_if_possible(run, method))

        first = one(self.cases[0])  # This one compiles.
        with ThreadPoolExecutor(2) as pool:  # A run is a chain of small steps, which cannot use two cores.
            sums, analyses = zip(first, *pool.map(one, self.cases[1:]), strict=True)
        return Scores.of_runs(sums, self.networks), list(analyses)


def evaluate(model: Model, method: Method, cases: Cases) -> Scores:
    """The scores of `method` on `cases`. Models and methods that differ only in numbers share one program."""
    return cases.scores(model, method)


def scored_against(model: Model, fields: Array, targets: Observations, exact: bool) -> Array:
    """The sums of `Scores`, `(term, time, channel)`, for an ensemble `(member, time, channel, *space)`."""
    likelihood = targets.likelihood(model)
    predicted = likelihood.predict(fields)
    miss = targets.arranged(model, targets.values) - likelihood.in_units(predicted).mean(axis=0)
    found = terms(predicted, likelihood.target, None if exact else likelihood.variance, miss)
    found = jnp.where(likelihood.mask, found * model.grid.areas if exact else found, 0)

    numbers = jnp.arange(len(model.domain.mean)).reshape(-1, *[1] * len(model.space))
    channels = targets.by_channel(model, lambda x: x + numbers, jnp.zeros_like(miss))
    within_frame = tuple(range(2, found.ndim))
    return jnp.stack([found.sum(within_frame, where=channels == c) for c in range(len(numbers))], axis=-1)


def _scored(
    model: Model, method: Method, case: Case, rules: Rules, members: int | None
) -> tuple[Array, Analysis | None]:
    key = jax.random.key(case.seed)
    if case.start is None:
        state = method.init(model, None, CALIBRATED_MEMBERS, key)
    else:
        state = State(jnp.asarray(case.start), jax.random.key_data(key), None)
    quality = Quality(screen=True) if rules.screen else None
    result = driver.run(model, method, state.replace(frame=case.frame), case.observations, quality=quality)

    as_fields = model.to_fields if members is None else model.domain.channels_first
    fields = as_fields(result.ensemble)
    sums = scored_against(model, fields, case.targets, rules.exact)[:, rules.spin_up :]
    if members is None:
        return sums, None
    counts, innovations = (x[rules.spin_up :] for x in (result.info.observed, result.info.innovation))
    analysis: Any = (
        fields.mean(axis=0),
        fields.std(axis=0, ddof=1),
        fields[:members],
        # The first frame stands in for those before it, which have no analysis.
        jnp.broadcast_to(fields[:, :1], state.window.shape),
        jnp.stack([jnp.sum(counts * innovations), counts.sum()]),
    )
    return sums, Analysis(*analysis)


def _emitting_fields(method: Method) -> Method:
    """`method`, except that it emits its normalised fields, in the layout of states."""
    settings = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    return _subclass_emitting_fields(type(method))(**settings)  # type: ignore[arg-type]


@functools.cache
def _subclass_emitting_fields(kind: type) -> type:
    def emitted(self: Method, model: Model, frames: Array) -> Array:
        return model.domain.channels_last(model.sea * frames)

    return type(kind.__name__, (kind,), {"emitted": emitted, "__module__": kind.__module__})
