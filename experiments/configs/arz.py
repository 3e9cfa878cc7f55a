"""Twenty minutes of traffic, filtered by three methods. Override any field: --config.probes=0.05"""

from ml_collections import ConfigDict

from experiments.configs import common


def get_config() -> ConfigDict:
    config = common.defaults("arz")
    config.frames, config.curve_frames = 120, 30

    config.observing = ("probes",)
    config.probes = 0.025  # The share of the vehicles that report.
    config.noise = 2.5  # What the filter takes their error to be, in m/s.

    config.enjoi = ConfigDict({"bandwidth": 3.0, "time_bandwidth": 5.0})
    config.training = ConfigDict(
        {
            "past": 6,
            "future": 6,
            "runs": 600,
            "frames": 360,
            "steps": 8000,
            "validation": 0.1,
            "homogeneous": True,
            "calibrate": False,
        }
    )
    config.training.file = ""  # Trajectories to train on, in the place of simulated runs.
    config.training.network = ConfigDict(
        {"patch": (4,), "periodic": (True,), "width": 64, "dilations": (1, 2, 1, 1)}
    )
    # A probe's error lasts for its whole drive, which the calibration inside `train` cannot know.
    config.calibration_runs = tuple((("probes", share), ("frames", 354)) for share in (0.025, 0.05) * 2)
    return config
