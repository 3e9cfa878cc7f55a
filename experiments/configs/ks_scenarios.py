"""The paper's figure of three scenarios: a blurred start, noisy observations, and none."""

from ml_collections import ConfigDict

from experiments.configs import common, ks


def get_config() -> ConfigDict:
    config = ks.get_config()
    config.workdir, config.frames, config.curve_frames = "runs/ks-scenarios", 100, 5
    cases: dict[str, dict[str, object]] = {
        "warm-up": {"start": "blurred", "probability": 0.5, "noise": 0.1},
        "noise": {"probability": 0.5},
        "forecast": {"pattern": "forecast"},
    }
    return common.table(
        config, "transform,enjoi,joint_ar-s-sda,joint_ar-v-sda,joint_ar-p-sda,cond_ar-s-sda", cases
    )
