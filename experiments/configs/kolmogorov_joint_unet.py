"""`kolmogorov_unet.py`, with a U-Net for the joint methods too. It needs a GPU.

The authors publish no config for that network, so it has the size of pdediff's.
"""

from ml_collections import ConfigDict

from experiments.configs import common, kolmogorov_unet


def get_config() -> ConfigDict:
    config = kolmogorov_unet.get_config()
    config.workdir += "-joint"
    config.train_joint = True
    config.joint.update(kolmogorov_unet.DATA, steps=config.training.steps, error=0.0)  # They add no error.
    config.joint.network = common.unet(axes=2, widths=(128, 128, 256, 1024), blocks=3)
    return config
