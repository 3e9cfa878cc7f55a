"""The paper's Kolmogorov table: three observation grids."""

from ml_collections import ConfigDict

from experiments.configs import common, kolmogorov

_ROWS = (
    "transform,letkf,fast_enjoi,enjoi,enjoi-calibrated,joint_ar-v-sda,cond_ar-s-sda,cond_pf-s-mmps,"
    "cond_pf-calibrated,joint_ar-v-scaled"
)


def get_config() -> ConfigDict:
    config = kolmogorov.get_config()
    config.letkf = ConfigDict({"bandwidth": 9.0, "inflation": 1.22})  # The best of 12 on validation runs.
    # From python -m experiments.calibration --system=kolmogorov --frames=42 --runs=1 --steps=64
    config.enjoi_calibrated = ConfigDict(
        {"strength": 0.5, "floor": 0.32, "bandwidth": 3.0, "joint_error": 0.01, "steps": 64}
    )
    # From python -m experiments.calibration --system=kolmogorov --method=cond_pf --case=16x16 \
    #     --frames=62 --runs=1 --steps=12
    config.cond_pf_calibrated = ConfigDict({"model_error": 0.016, "steps": 12})
    return common.table(config, _ROWS, {f"{n}x{n}": {"points": n} for n in (4, 8, 16)})
