"""The paper's five observation settings, then bad starts and wrong models, on ten trajectories."""

from ml_collections import ConfigDict

from experiments.configs import ks


def get_config() -> ConfigDict:
    config = ks.get_config()
    config.workdir = "runs/ks-table"
    config.trajectories = 10
    config.enjoi_trajectories = 10
    config.frames = 640
    recovery = {"probability": 0.5, "noise": 0.1, "frames": 60, "skip": 50}
    transform_only = {"enjoi_trajectories": 0}
    cases: dict[str, dict[str, object]] = {
        "bernoulli-0.1": {"noise": 0.1},
        "bernoulli-0.5": {},
        "bernoulli-2": {"noise": 2.0},
        "sine": {"pattern": "sine"},
        "exponential": {"pattern": "exponential"},
        "blurred-start": {"start": "blurred", **recovery},
        "wrong-start": {"start": "wrong", **recovery},
        "cold-start": {"start": "cold", **recovery},
        "longer-domain": {"length": 1.05 * config.length, **transform_only},
        "shorter-domain": {"length": 0.95 * config.length, **transform_only},
        "longer-step": {"frame_time": 1.05 * config.frame_time, **transform_only},
        "shorter-step": {"frame_time": 0.95 * config.frame_time, **transform_only},
    }
    config.cases = tuple((name, tuple(overrides.items())) for name, overrides in cases.items())
    return config
