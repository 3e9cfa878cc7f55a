"""What each release offered and computed, for `test_release.py` to hold later ones to.

The JSON files in a commit's folder were written once, with that commit first on the import path:

    python tests/release/pins.py COMMIT
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import math
import pkgutil
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jenjoi
from experiments import configs
from jenjoi import cli, methods

FOLDER = Path(__file__).parent
FIXTURES = FOLDER.parent / "fixtures" / "format-1"
MODULES = ["", ".methods", ".metrics", ".observations", ".plot", ".systems"]
MODULES += [f".systems.{name}" for name in ("arz", "kolmogorov", "ks", "lorenz63", "lorenz96", "patterns")]
RELEASES = ("586cd06", "eb1f36f", "dc785c8")


def parameters(function):
    """[name, kind, default] for each; a default that is not plain data is given by its type."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        plain = isinstance(value, bool | int | float | str | tuple | None)
        return repr(value) if plain else type(value).__name__

    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in found]


def interface():
    """Each public name, with its parameters if it can be called and its value if it is a constant."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module("jenjoi" + suffix)
        own = [
            name
            for name, item in vars(module).items()
            if name[0] != "_" and (name.isupper() or getattr(item, "__module__", "") == module.__name__)
        ]
        for name in {*getattr(module, "__all__", ()), *(own if "systems." in suffix else ())}:
            item, path = getattr(module, name), f"jenjoi{suffix}.{name}"
            constant = None if inspect.ismodule(item) else json.loads(json.dumps(item, default=str))
            found[path] = parameters(item) if callable(item) else constant
            if inspect.isclass(item):
                found |= {f"{path}.{member}": value for member, value in members(item).items()}
    return dict(sorted(found.items()))


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jenjoi")]
    names = {name for base in ours for name in vars(base) if name[0] != "_"}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return {
        name: parameters(item) if inspect.isfunction(item := getattr(kind, name, None)) else None
        for name in names
    }


def flags():
    """[number of values, default, choices, whether required] for each argument of each command."""
    parsers = []

    def catch(parser, *_):
        parsers.append(parser)
        raise StopIteration

    with mock.patch.object(argparse.ArgumentParser, "parse_args", catch):
        try:
            cli.main([])
        except StopIteration:
            (commands,) = [a.choices for a in parsers[0]._actions if isinstance(a.choices, dict)]
    return {
        f"{command} {name}": [action.nargs, str(action.default), action.choices, action.required]
        for command, parser in commands.items()
        for action in parser._actions
        for name in action.option_strings or [action.dest]
    }


def config_fields():
    def names(settings):
        for name, value in settings.items():
            yield from (f"{name}.{inner}" for inner in names(value)) if isinstance(value, dict) else [name]

    modules = [
        importlib.import_module(f"{configs.__name__}.{m.name}")
        for m in pkgutil.iter_modules(configs.__path__)
    ]
    return {
        m.__name__: " ".join(names(m.get_config().to_dict())) for m in modules if hasattr(m, "get_config")
    }


def wave(*shape):
    """Fixed numbers that depend on no random generator."""
    return np.sin(1.7 * np.arange(math.prod(shape), dtype=np.float32) ** 1.1).reshape(shape)


def twin(model, windows=2):
    """Three members' initial frames, and observations of every other cell with their error."""
    frames = windows * model.future
    initial = model.to_states(0.3 * wave(3, model.past, *model.mean.shape), land=0.0)
    values = np.array(model.to_states(0.5 * wave(frames, *model.mean.shape)))
    values.reshape(-1)[::2] = np.nan
    return values, 0.3 * float(model.scale.mean()), np.asarray(initial)


def ring_record():
    return [np.cumsum(wave(60, 6), axis=1)]


def simulator():
    def step(x):
        return 0.9 * jnp.roll(x, 1) + 0.1 * jnp.sin(x)

    return jenjoi.from_simulator(step, ring_record(), 2, noise=0.1, periodic=True)


def denoiser():
    def shrink(gain, noisy, sigma):
        return (noisy + noisy.mean(axis=0)) / 2 * gain / (gain + sigma**2)

    return jenjoi.from_denoiser(shrink, jnp.float32(2), ring_record(), 1, 1, periodic=True, calibrate=False)


def weather():
    return jenjoi.load(FIXTURES / "weather")


def ring():
    return jenjoi.load(FIXTURES / "ring")


def rain():
    return jenjoi.load(FIXTURES.with_name("format-2") / "rain").replace(response=None)


# At full strength scaled guidance chatters about its optimum, and amplifies rounding a thousandfold.
GENTLE = {"steps": 16, "strength": 0.1, "floor": 0.3}
RUNS = {
    "enjoi": (weather, methods.EnJoi(**GENTLE)),
    "enjoi, matrix-free": (ring, methods.EnJoi(**GENTLE, dense_rows=0)),
    "noisy_conditional": (weather, methods.NoisyConditional(**GENTLE)),
    "joint_ar-s-sda": (weather, methods.JointAR(steps=24, past_std=0.5)),
    "joint_ar-s-dps": (denoiser, methods.JointAR(methods.DPS(0.1), steps=24)),
    "joint_pf-v-scaled": (weather, methods.JointPF(methods.Scaled(0.1), volatile=True, steps=16)),
    "cond_ar-s-sda": (weather, methods.CondAR(methods.SDA(1.0), steps=24)),
    "cond_pf-s-mmps": (weather, methods.CondPF(steps=24)),
    "letkf": (weather, methods.LETKF()),
    "letkf, on a denoiser": (denoiser, methods.LETKF()),
    "4dvar": (simulator, methods.FourDVar(2, 6)),
    "en4dvar": (simulator, methods.En4DVar(1, 6)),
    "bootstrap": (simulator, methods.Bootstrap()),
    "smooth": (weather, None),
    "letkf, with a lag": (weather, methods.LETKF(lag=2)),
    "letkf, with bounds": (rain, methods.LETKF()),
    "enjoi, with a model error": (lambda: weather().with_joint_error(0.05), methods.EnJoi(**GENTLE)),
    "ensf": (weather, methods.EnSF(steps=20, blur=0.5)),
    "daisi": (weather, methods.DAISI(steps=8)),
    "flowdas": (weather, methods.FlowDAS(steps=8, strength=1.0, guesses=3)),
    "forcingdas": (weather, methods.ForcingDAS(steps=8)),
    "latent_ensf": (weather, methods.LatentEnSF(rank=8, steps=8)),
}


def run(name):
    """The ensemble of a short fixed run, normalised."""
    make, method = RUNS[name]
    model, key = make(), jax.random.key(3)
    if method is None:
        result = jenjoi.smooth(model, *twin(model), key=key, guidance=methods.Scaled(0.1), steps=16)
    else:
        result = jenjoi.filter(model, *twin(model), method=method, key=key)
    return np.asarray(model.to_fields(result.ensemble), float).ravel()


def write(name, content):
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    (FOLDER / sys.argv[1] / f"{name}.json").write_text("{\n" + lines + "\n}\n")


if __name__ == "__main__":
    write("interface", interface())
    write("flags", flags())
    write("configs", config_fields())
    write("runs", {name: run(name).round(5).tolist() for name in RUNS})
