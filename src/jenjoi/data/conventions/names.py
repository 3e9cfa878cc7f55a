"""Common names for the time, ensemble, position, level and station coordinates."""

from collections.abc import Iterable
from typing import Any
from unicodedata import normalize

TIME_NAMES = (
    "time", "valid_time", "datetime", "date_time", "timestamp", "valid", "date", "timestep", "times", "frame",
    "time_counter", "xtime", "t",
)  # fmt: skip
ENSEMBLE_NAMES = (
    "member", "trajectory", "realization", "ensemble", "number", "run", "sample", "ens", "ensemble_member",
)  # fmt: skip
LONGITUDES = ("lon", "longitude", "long", "lng", "xlong", "nav_lon")
LATITUDES = ("lat", "latitude", "xlat", "nav_lat")
STATIONS = (
    "station", "station_id", "stationid", "station_name", "stid", "stn", "site", "site_id", "id", "wmo",
    "icao", "sensor", "buoy", "platform", "name",
)  # fmt: skip
PRESSURE_LEVELS = ("level", "lev", "plev", "pressure_level", "isobaricinhpa", "isobaric")
DEPTHS = ("depth", "deptht", "zlev")
HEIGHTS = ("height", "heightaboveground")
LEVELS = (*PRESSURE_LEVELS, *DEPTHS, *HEIGHTS)
_SYNONYMS = (TIME_NAMES, LONGITUDES, LATITUDES, PRESSURE_LEVELS, DEPTHS, HEIGHTS)


def find(name: str, candidates: Iterable[Any], synonyms: Iterable[str] = ()) -> Any:
    """The candidate that matches `name` exactly, or ignoring case, or as a synonym; else None."""
    candidates = list(candidates)
    if name in candidates:
        return name
    plain = {normalize("NFC", str(candidate)).casefold(): candidate for candidate in candidates}
    usual = [word for group in _SYNONYMS if name.casefold() in group for word in group]
    words = [normalize("NFC", name).casefold(), *synonyms, *usual]
    return next((plain[word] for word in words if word in plain), None)
