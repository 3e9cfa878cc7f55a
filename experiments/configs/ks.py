"""One short trajectory, filtered by both methods. Override any field: --config.noise=2"""

from ml_collections import ConfigDict

from jenjoi.systems import ks


def get_config() -> ConfigDict:
    config = ConfigDict()
    config.workdir = "runs/ks"
    config.seed = 0
    config.split = "test"  # Or "validation", for tuning.
    config.trajectories = 1
    config.enjoi_trajectories = 1_000  # The slow method runs on at most this many of them.
    config.frames = 100
    config.skip = 0  # Frames at the start that are not scored.
    config.length = ks.LENGTH
    config.frame_time = ks.FRAME_TIME

    config.pattern = "bernoulli"  # Or "sine", "exponential", "forecast".
    config.probability = 0.1
    config.noise = 0.5
    config.start = "exact"  # Or "blurred", "wrong", "cold".

    config.model = "ks"
    config.method = "transform,enjoi"
    config.members = 10
    config.enjoi = ConfigDict({"steps": 128, "bandwidth": 3.0, "time_bandwidth": 10.0})

    config.train = False  # Train from scratch, into workdir/model, and use that.
    config.training = ConfigDict(
        {"past": 4, "future": 5, "trajectories": 200, "frames": 1000, "steps": 24_000, "validation": 0.1}
    )

    config.cases = ()  # Pairs of a name and its overrides, which make the run a resumable table.
    config.only = ""  # Some of their names, joined by commas.
    return config
