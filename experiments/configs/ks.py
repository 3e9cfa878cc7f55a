"""Three filters find and hold one trajectory, from a cold start. Override any field: --config.noise=2"""

from ml_collections import ConfigDict

from experiments.configs import common
from jenjoi.systems import ks


def get_config() -> ConfigDict:
    config = common.defaults("ks")
    config.frames, config.start = 120, "cold"
    config.physics = ConfigDict({"length": ks.LENGTH, "frame_time": ks.FRAME_TIME})

    config.observing = ("pattern", "probability")  # The names of this system's observation settings.
    config.pattern = "bernoulli"  # Or "sine", "exponential", "forecast".
    config.probability = 0.1
    config.noise = 0.5

    config.enjoi = ConfigDict({"bandwidth": 3.0, "time_bandwidth": 10.0})
    config.letkf = ConfigDict({"bandwidth": 60.0, "inflation": 1.02})
    config.true_equation = ConfigDict({"members": 40, "bandwidth": 128.0, "inflation": 1.01, "noise": 1e-3})
    config.training = ConfigDict(
        {
            "past": 4,
            "future": 5,
            "runs": 200,
            "frames": 1000,
            "steps": 24_000,
            "validation": 0.1,
            "marginal": True,
        }
    )
    config.training.file = ""  # Trajectories to train on, in the place of simulated runs.
    return config
