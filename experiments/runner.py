"""Twin experiments: simulate a truth, observe it, filter the observations and score the result."""

import dataclasses
import hashlib
import itertools
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from matplotlib.figure import Figure
from ml_collections import ConfigDict, config_flags
from tqdm.auto import trange

import jenjoi
from experiments import reporting
from jenjoi.systems.patterns import box_blur

# Each split draws its trajectories from its own stream of keys.
_SPLITS = ("train", "validation", "test")
_STARTS = ("exact", "blurred", "wrong", "cold")
_AUTHORS = {"enjoi": "the paper's", "transform": "this project's"}
# Settings that choose which runs to make, and so are no part of any one run.
_SELECTION = (
    "workdir",
    "cases",
    "only",
    "method",
    "trajectories",
    "enjoi_trajectories",
    "train",
    "training",
    "model",
)


@dataclasses.dataclass(frozen=True)
class System:
    """`simulate(key, frames, config)` gives a truth, and `observe(key, truth, config)` its observations."""

    simulate: Callable[[Array, int, ConfigDict], Array]
    observe: Callable[[Array, Array, ConfigDict], Array]
    periodic: bool = True


def launch(system: System, default_config: Path) -> None:
    """Define `--config`, and run the experiment that it describes."""
    flag = config_flags.DEFINE_config_file("config", str(default_config), "The experiment's settings.")
    reporting.launch(lambda: run(system, flag.value))


def run(system: System, config: ConfigDict) -> None:
    """Make every run that `config.workdir` does not hold yet, then report on all that were asked for."""
    workdir, cases = Path(config.workdir), _cases(config)
    methods = {name: _method(name, config) for name in config.method.split(",")}
    model = _trained(system, config) if config.train else jenjoi.load(config.model)
    digest = hashlib.sha256(
        b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(model))
    ).hexdigest()[:12]

    rows = []
    for index, (case, settings) in itertools.product(range(config.trajectories), cases.items()):
        names = [name for name in methods if name != "enjoi" or index < settings.enjoi_trajectories]
        identity = json.dumps(
            [digest, index, {k: v for k, v in settings.to_dict().items() if k not in _SELECTION}]
        )
        paths = {
            name: workdir / "runs" / f"{name}-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.json"
            for name in names
        }
        figure = workdir / (f"{case}.png" if config.cases else "figure.png") if index == 0 else None
        # A single case is quick and is run for its figure; a table is resumed.
        todo = {name: methods[name] for name in names if not (config.cases and paths[name].exists())}
        if todo:
            print(f"{case}, trajectory {index + 1} of {config.trajectories}", flush=True)
            _twin(system, settings, model, todo, index, paths, figure)
        rows += [
            {"case": case, "method": name, "trajectory": index, **json.loads(paths[name].read_text())}
            for name in names
        ]

    settings = {name: value for name, value in config.to_dict().items() if name != "workdir"}
    report = {"config": settings, "model": digest, "hardware": reporting.hardware(), "runs": rows}
    reporting.write_json(workdir / "results.json", report)
    print(_summary(rows).to_string(float_format="{:.4g}".format))
    print(f"wrote results.json and the figures to {workdir}")


def twin_inputs(
    system: System, config: ConfigDict, past: int, index: int
) -> tuple[Array | None, Array, Array, Array]:
    """The initial frames, the observations, the truth and the filter's key of one trajectory."""
    simulation, observing, other, key = jax.random.split(_key(config, config.split, index), 4)
    frames = system.simulate(simulation, past + config.frames, config)
    initial: Array | None = frames[:past]
    if config.start != "exact":
        initial = {"blurred": box_blur(frames[:past]), "wrong": system.simulate(other, past, config)}.get(
            config.start
        )
    return initial, system.observe(observing, frames, config)[past:], frames[past:], key


def _twin(
    system: System,
    config: ConfigDict,
    model: jenjoi.Model,
    methods: dict[str, jenjoi.methods.Method],
    index: int,
    paths: dict[str, Path],
    figure_path: Path | None,
) -> None:
    initial, observations, truth, key = twin_inputs(system, config, model.past, index)
    figure = Figure(figsize=(16, 3.3 * len(methods)), layout="constrained")
    for row, (name, method) in zip(
        figure.subfigures(len(methods), squeeze=False).flat, methods.items(), strict=True
    ):
        began = time.perf_counter()
        result = jenjoi.filter(
            model, observations, config.noise, initial, config.members, method, key, progress=True
        )
        seconds = time.perf_counter() - began
        scores = reporting.scores(result.ensemble[:, config.skip :], truth[config.skip :])
        worst = float(
            jenjoi.metrics.skill(result.ensemble, truth, axis=tuple(range(1, truth.ndim)))[
                config.skip :
            ].max()
        )
        reporting.write_json(paths[name], {**scores, "worst frame": worst, "seconds": seconds})
        if figure_path:
            jenjoi.plot.fields(result.ensemble, truth, observations, into=row)
            row.suptitle(f"{name} ({_AUTHORS[name]}): CRPS {scores['crps']:.3g}")
    if figure_path:
        figure.savefig(figure_path, dpi=90)


def _cases(config: ConfigDict) -> dict[str, ConfigDict]:
    listed = dict(config.cases) or {f"{config.pattern} {config.noise:g}": ()}
    wanted = config.only.split(",") if config.only else list(listed)
    cases = {}
    for name in wanted:
        _require(name, list(listed), "case")
        case = cases[name] = config.copy_and_resolve_references()
        case.update(dict(listed[name]))
        _require(case.start, _STARTS, "start")
        _require(case.split, _SPLITS[1:], "split")
        if not 0 <= case.skip < case.frames or config.trajectories < 1:
            raise ValueError("expected at least one trajectory, and more frames than are skipped")
    return cases


def _require(value: str, known: Any, name: str) -> None:
    if value not in known:
        raise ValueError(f"unknown {name} {value!r}; expected one of {list(known)}")


def _method(name: str, config: ConfigDict) -> jenjoi.methods.Method:
    return dataclasses.replace(jenjoi.methods.resolve(name), **config.get(name, {}))


def _key(config: ConfigDict, split: str, index: int) -> Array:
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(config.seed), _SPLITS.index(split)), index)


def _trained(system: System, config: ConfigDict) -> jenjoi.Model:
    settings, workdir = config.training, Path(config.workdir)
    data = [
        np.asarray(system.simulate(_key(config, "train", index), settings.frames, config))
        for index in trange(settings.trajectories, desc="simulating")
    ]
    model = jenjoi.train(
        data,
        settings.past,
        settings.future,
        periodic=system.periodic,
        steps=settings.steps,
        validation=settings.validation,
        key=jax.random.key(config.seed),
        checkpoint=workdir / "training",
        progress=True,
    )
    jenjoi.save(model, workdir / "model", overwrite=True)
    return model


def _summary(rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows).rename(columns={"crps": "CRPS"})
    table["method"] = [f"{name} ({_AUTHORS[name]})" for name in table["method"]]
    groups = table.groupby(["case", "method"], sort=False)
    summary = groups[["CRPS", "skill", "spread", "seconds"]].mean()
    summary.insert(3, "spread/skill", summary["spread"] / summary["skill"])
    return summary.assign(trajectories=groups.size())
