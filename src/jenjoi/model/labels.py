"""The names, coordinates and units of a model's grid, in a form that can be hashed and saved."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Labels:
    """The metadata of an xarray archive. Its attributes are kept as JSON text.

    Attributes:
        variables: One name per channel.
        dims: One name per space axis.
        coords: The coordinate values along each space axis.
        time: The name of the time dimension.
        calendar: A CF calendar, "duration", or None where times are plain numbers.
        time_step: The time between frames, in seconds unless times are plain numbers; None if the
            archive had no time coordinate.
        time_origin: The time of one frame, likewise, which fixes the hour at which frames fall.
        attrs: A JSON object with the attributes of each variable and coordinate, by name.
        dataset: Whether the archive was a Dataset rather than a DataArray.
        channel_dim: The dimension along which a DataArray held its variables, if it did.
        periods: For frames that are calendar months, seasons or years: the months in one; the month,
            from 0, in which one begins; and for each length of a period, how far into it its stamp lies.
            For composites that begin anew each year: 0, 0, and their starts; see `YearlyTimeline`.
        geography: A JSON object with the grid's 2-D latitudes and longitudes, its projection and its level.
    """

    variables: tuple[str, ...]
    dims: tuple[str, ...]
    coords: tuple[tuple[float, ...], ...]
    time: str = "time"
    calendar: str | None = None
    time_step: float | None = None
    time_origin: float = 0.0
    attrs: str = "{}"
    dataset: bool = False
    channel_dim: str | None = None
    periods: tuple[int, int, tuple[tuple[float, float], ...]] | None = None
    geography: str = "{}"

    @property
    def frames_in_a_day(self) -> int:
        """The number of frames in a day, or 0 if it is unknown or not whole."""
        count = 86400 / self.time_step if self.calendar and self.time_step and not self.periods else 0
        return round(count) if abs(count - round(count)) < 1e-6 else 0
