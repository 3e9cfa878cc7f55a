"""The table with the paper's network, 12 residual blocks, trained for as long. It needs a GPU.

The paper does not give its widths; these make tens of millions of weights.
"""

from ml_collections import ConfigDict

from experiments.configs import arz_table, common


def get_config() -> ConfigDict:
    return common.with_unet(arz_table.get_config(), axes=1, widths=(256, 512, 1024), blocks=2)
