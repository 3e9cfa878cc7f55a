"""Bad starts, scored after 50 frames, truths whose equation is 5% off the model's, and a wrong std."""

from ml_collections import ConfigDict

from experiments.configs import common, ks


def get_config() -> ConfigDict:
    config = ks.get_config()
    config.workdir, config.frames = "runs/ks-stress", 640
    recovery = {"probability": 0.5, "noise": 0.1, "frames": 60, "skip": 50}
    cases: dict[str, dict[str, object]] = {
        "blurred-start": {"start": "blurred", **recovery},
        "wrong-start": {"start": "wrong", **recovery},
        "cold-start": {"start": "cold", **recovery},
        "longer-domain": {"physics.length": 1.05 * config.physics.length},
        "shorter-domain": {"physics.length": 0.95 * config.physics.length},
        "longer-step": {"physics.frame_time": 1.05 * config.physics.frame_time},
        "shorter-step": {"physics.frame_time": 0.95 * config.physics.frame_time},
        "half-the-std": {"std_factor": 0.5},
        "twice-the-std": {"std_factor": 2.0},
    }
    return common.table(config, "transform", cases)
