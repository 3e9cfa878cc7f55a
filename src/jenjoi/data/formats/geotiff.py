"""A GeoTIFF as frames: one for each band, dated by its description, the file's tag or the file's name."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jenjoi.data.formats.containers import Member

_DATE = r"(?<!\d)((?:19|20)\d\d)[-_.:]?(\d\d)[-_.:]?(\d\d)"
# A time of day is a whole word. Digits that run on into letters, as in 10m or 12.5km, are a size.
_CLOCK = (
    r"(?i)[T_ -]?([01]\d|2[0-3])(?:[-_:h]?([0-5]\d))?(?:[-_:]?[0-5]\d)?(?:\.\d+)?(?:z|utc|h)?(?![a-z\d]|\.\d)"
)


def read_geotiff(rioxarray: Any, member: Member) -> xr.Dataset:
    """A GeoTIFF as a Dataset with one variable, `value`, and a CF grid mapping unless it is in degrees."""
    with warnings.catch_warnings(action="ignore"):  # A file that is not georeferenced is refused below.
        image = rioxarray.open_rasterio(member.path, mask_and_scale=True)
    if image.rio.crs is None or not image.rio.transform().is_rectilinear:
        raise ValueError("it has no map projection, or is rotated")
    described = np.atleast_1d(image.attrs.get("long_name", ""))
    # The tag often says when the file was made, so the name comes before it.
    sources: list[Any] = [described, [Path(member.name).name], [image.attrs.get("TIFFTAG_DATETIME", "")]]
    dated = ([_date(str(text)) for text in texts] for texts in sources if len(texts) == image.sizes["band"])
    when = next((each for each in dated if None not in each), None)
    if when is None:
        raise ValueError(
            "its bands have no dates; put one like 2001-12-31 in its name, or in each description"
        )
    stated = np.atleast_1d(image.attrs.get("units", ""))[0]
    degrees = image.rio.crs.is_geographic
    image = image.rio.write_coordinate_system().rename(band="time").assign_coords(time=when)
    image.attrs, image.encoding = {"units": str(stated)} if stated else {}, {}
    if degrees:
        image = image.drop_vars("spatial_ref").rename(x="lon", y="lat")
    return image.to_dataset(name="value")


def _date(text: str) -> Any:
    for day in re.finditer(_DATE, text):
        clock = re.match(_CLOCK, rest := text[day.end() :])
        spelled = "{}-{}-{} {}:{}".format(*day.groups(), *(clock.groups("00") if clock else ("00", "00")))
        when = pd.to_datetime(spelled, format="%Y-%m-%d %H:%M", errors="coerce")
        if not pd.isna(when) and (clock or not rest[:1].isdigit()):
            return when
    return None
