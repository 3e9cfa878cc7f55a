"""The table with the authors' network, which is that of KS, trained for as long. It needs a GPU.

Theirs pads the ends of the road with zeros. This one wraps, as the road does.
"""

from ml_collections import ConfigDict

from experiments.configs import arz_table, common


def get_config() -> ConfigDict:
    return common.with_unet(arz_table.get_config(), axes=1, widths=(64, 128, 256, 1024), blocks=3)
