"""The settings that all three systems have. Override any of them: --config.members=20"""

from typing import Any

from ml_collections import ConfigDict, config_dict

_NO_LIMIT = 10**9
_PAPER_STEPS = 1000 * 4096 // 32  # 1,000 epochs of 4,096 windows, in batches of 32.


def defaults(system: str) -> ConfigDict:
    config = ConfigDict()
    config.workdir = f"runs/{system}"
    config.data = ""  # Where simulations are cached; by default in the workdir.
    config.devices = "1"  # Or "all", which also joins the other processes of a batch job.
    config.dtype = "float32"  # Or "bfloat16", for the network.
    config.batch = 0  # Runs in one program. With 0, what fits an accelerator, or one for each CPU device.

    config.seed = 0
    config.split = "test"  # Or "validation", for tuning.
    config.truths = ""  # A file of trajectories, HDF5 or .npy, in the place of the simulator's.
    config.physics = ConfigDict()
    config.trajectories = 1
    config.start = "exact"  # Or "blurred", "wrong", "cold".
    config.std_factor = 1.0  # The std that the filter is given, over the true one.
    config.skip = 0  # Frames at the start that are not scored.
    config.curve_frames = 40  # CRPS is also recorded for each block of this many frames.

    config.model = system
    config.train = False  # Train from scratch, into workdir/model, and use that.
    config.calibration_runs = ()  # Overrides for each validation run on which that model is then tuned.
    config.calibrate = False  # Tune the model on those runs even if it is not trained anew.
    config.train_joint = False  # Then train a joint network for the model, likewise.
    config.joint = ConfigDict()  # Its data, its model error, and the settings of `jenjoi.train_joint`.
    config.joint_network = True  # Whether to use a model's joint network, or its small and quick joint head.
    config.joint_error = config_dict.placeholder(float)  # In the place of the model's own; 0 for none.
    config.method = "enjoi,fast_enjoi,transform"  # Rows, as experiments/common/rows.py names them.
    config.members = 10
    config.particles = 10
    config.transform = ConfigDict({"levels": 0})

    # The paper's samplers are slow, so their rows can be held to less than the others.
    config.steps = 128
    config.slow_trajectories = _NO_LIMIT
    config.slow_frames = _NO_LIMIT

    config.cases = ()  # Pairs of a name and its overrides, which make the run a resumable table.
    config.only = ""  # Some of their names, joined by commas.
    config.minutes = config_dict.placeholder(float)  # A table stops in about this time; 0 only checks it.
    config.changed = "stop"  # Or "rerun", "keep": for the runs of a row that now computes other numbers.
    return config


def table(config: ConfigDict, rows: str, cases: dict[str, dict[str, Any]]) -> ConfigDict:
    """`config` as a table of `rows` by `cases`, on ten trajectories that start from the truth."""
    config.workdir += "-table"
    config.start = "exact"
    config.trajectories, config.method, config.slow_frames = 10, rows, _NO_LIMIT
    config.cases = tuple((name, tuple(overrides.items())) for name, overrides in cases.items())
    return config


def with_unet(config: ConfigDict, axes: int, widths: tuple[int, ...], blocks: int) -> ConfigDict:
    """`config`, after training a U-Net for as long as the paper does."""
    config.workdir += "-unet"
    config.train, config.training.steps = True, _PAPER_STEPS
    config.training.network = unet(axes, widths, blocks)
    return config


def unet(axes: int, widths: tuple[int, ...], blocks: int) -> ConfigDict:
    """The settings of a `jenjoi.UNet` on a periodic grid."""
    return ConfigDict({"periodic": (True,) * axes, "widths": widths, "blocks": blocks})
