"""One trajectory, filtered by `transform`. Override any field: --config.points=4"""

from ml_collections import ConfigDict

from experiments.configs import common
from jenjoi.systems import kolmogorov


def get_config() -> ConfigDict:
    config = common.defaults("kolmogorov")
    config.frames, config.curve_frames = 62, 6
    config.method = "transform"

    config.observing = ("points",)
    config.points = 8  # Observed cells along each axis.
    config.noise = 0.1

    config.enjoi = ConfigDict({"bandwidth": 3.0, "time_bandwidth": 1.0})
    config.training = ConfigDict(
        {"past": 2, "future": 3, "runs": 8, "frames": 128, "steps": 2000, "batch": 8, "validation": 1 / 8}
    )
    config.training.file = ""  # Trajectories to train on, in the place of simulated runs.
    config.training.channels, config.training.period = True, kolmogorov.PERIOD
    config.training.flow = ConfigDict({"steps": 2500, "substeps": 5})
    config.training.network = ConfigDict(
        {"patch": (4, 4), "periodic": (True, True), "width": 64, "dilations": (1, 2, 1)}
    )
    # At this size the search inside `train` takes longer than training. This one starts from `tuned`.
    config.training.calibrate = False
    config.tuned = ConfigDict(
        {"weight": 0.75, "reach": 3 / 16, "relaxation": 0.7, "again": 1.0, "doubt": 0.1}
    )
    config.inner_members = 24
    config.calibration_runs = tuple((("points", points), ("frames", 36)) for points in (4, 8, 16))

    # The joint methods get no help from the flow, and need a network of their own.
    config.joint = ConfigDict(
        {"runs": 12, "frames": 128, "steps": 14_500, "batch": 16, "learning_rate": 7e-3, "validation": 1 / 24}
    )
    config.joint.network = ConfigDict(
        {"patch": (4, 4), "periodic": (True, True), "width": 80, "dilations": (1, 2, 1, 2, 1)}
    )
    config.joint.error = 0.01  # Picked on a validation trajectory, for all three grids at once.
    return config
