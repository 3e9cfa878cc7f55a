"""The paper's traffic table: whole hours, two shares of probes, and 128 particles for its particle filter."""

from ml_collections import ConfigDict

from experiments.configs import arz, common


def get_config() -> ConfigDict:
    config = arz.get_config()
    config.frames, config.particles = 354, 128
    config.letkf = ConfigDict({"bandwidth": 1.5, "inflation": 1.0})  # The best of 18 on validation runs.
    cases = {"2.5%": {"probes": 0.025}, "5%": {"probes": 0.05}}
    return common.table(config, "transform,letkf,enjoi,joint_ar-s-scaled,joint_pf-s-mmps", cases)
