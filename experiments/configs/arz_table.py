"""The paper's traffic table: whole hours, two shares of probes, and 128 particles for its particle filter."""

from ml_collections import ConfigDict

from experiments.configs import arz, common

_ROWS = "transform,letkf,fast_enjoi,enjoi,enjoi-calibrated,joint_ar-s-scaled,joint_pf-s-mmps"


def get_config() -> ConfigDict:
    config = arz.get_config()
    config.frames, config.particles = 354, 128
    config.letkf = ConfigDict({"bandwidth": 1.5, "inflation": 1.0})  # The best of 18 on validation runs.
    # From python -m experiments.calibration --system=arz --frames=96
    config.enjoi_calibrated = ConfigDict(
        {"strength": 1.0, "floor": 0.16, "bandwidth": 0.75, "joint_error": 0.0, "steps": 32}
    )
    cases = {"2.5%": {"probes": 0.025}, "5%": {"probes": 0.05}}
    return common.table(config, _ROWS, cases)
