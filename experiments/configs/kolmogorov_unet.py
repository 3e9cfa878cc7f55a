"""The table with the authors' two networks, trained for as long and on as much data. It needs a GPU.

The conditional one has the size of their own config. They publish none for the joint one, which has the size
of pdediff's. Unlike theirs, the conditional one corrects the forecast of a fitted equation.
"""

from ml_collections import ConfigDict

from experiments.configs import common, kolmogorov_table

# Each run comes with its three reflections, which makes 820 trajectories for the authors' 819.
_DATA = {"runs": 205, "frames": 64, "batch": 32}


def get_config() -> ConfigDict:
    config = common.with_unet(kolmogorov_table.get_config(), axes=2, widths=(96, 192, 384), blocks=3)
    config.training.update(_DATA)
    config.train_joint = True
    config.joint.update(_DATA, steps=config.training.steps, error=0.0)  # They add no model error.
    config.joint.network = common.unet(axes=2, widths=(128, 128, 256, 1024), blocks=3)
    return config
