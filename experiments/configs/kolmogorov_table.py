"""The paper's Kolmogorov table: three observation grids."""

from ml_collections import ConfigDict

from experiments.configs import common, kolmogorov

_ROWS = "transform,enjoi,joint_ar-v-sda,cond_ar-s-sda,cond_pf-s-mmps,joint_ar-v-scaled"


def get_config() -> ConfigDict:
    return common.table(kolmogorov.get_config(), _ROWS, {f"{n}x{n}": {"points": n} for n in (4, 8, 16)})
