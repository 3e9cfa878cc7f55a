"""The paper's KS table: its five observation settings and all its rows, and then ours."""

from ml_collections import ConfigDict

from experiments.configs import common, ks

_ROWS = (
    "transform,letkf,letkf-true,fast_enjoi,enjoi,noisy_conditional,joint_ar-v-sda,joint_pf-v-scaled,"
    "joint_ar-v-scaled,cond_ar-s-sda,joint_ar-s-sda,cond_pf-s-mmps"
)


def get_config() -> ConfigDict:
    config = ks.get_config()
    config.frames = 640
    cases: dict[str, dict[str, object]] = {
        "bernoulli-0.1": {"noise": 0.1},
        "bernoulli-0.5": {},
        "bernoulli-2": {"noise": 2.0},
        "sine": {"pattern": "sine"},
        "exponential": {"pattern": "exponential"},
    }
    return common.table(config, _ROWS, cases)
