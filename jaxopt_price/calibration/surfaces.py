"""The surfaces of many underlyings and dates."""

import datetime
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from . import parquet_file, surface_file
from .errors import SurfaceError
from .surface import VolSurface

Key = tuple[str | None, datetime.date | None]


def day_of(date: Any) -> datetime.date | None:
    """Return the day of a date, of a datetime, or of the ISO text of either."""
    if date is not None and not isinstance(date, datetime.date):
        date = datetime.datetime.fromisoformat(str(date))
    return date.date() if isinstance(date, datetime.datetime) else date


def is_surface_file(path: str | os.PathLike) -> bool:
    """Whether a file is marked as holding surfaces, in JSON or Parquet, and not quotes."""
    if parquet_file.is_parquet(path):
        return parquet_file.holds_surfaces(path)
    try:
        with open(path, "rb") as file:
            return f'"{surface_file.FORMAT}"'.encode() in file.read(1 << 20)
    except OSError:
        return False


class Surfaces(Mapping[Key, VolSurface]):
    """A read-only mapping from `(underlying, date)` to `VolSurface`, in order of name and date.

    Get one from `fit_market` or `Surfaces.load`, or build it from surfaces. In
    `surfaces["ACME", date]` the date may also be ISO text. `surfaces["ACME"]` is enough if that
    name has only one date. Either raises `KeyError` unless exactly one surface matches.

    Args:
        surfaces: The surfaces. Each is keyed by its own `underlying` and the day of its `date`.

    Raises:
        ValueError: If two surfaces have the same underlying and day.
    """

    def __init__(self, surfaces: Iterable[VolSurface]) -> None:
        self._by_name: dict[str | None, dict[datetime.date | None, VolSurface]] = {}
        for surface in sorted(surfaces, key=lambda x: (x.underlying or "", str(x.date or ""))):
            days, day = self._by_name.setdefault(surface.underlying, {}), day_of(surface.date)
            if day in days:
                raise SurfaceError(f"two surfaces are for {surface.underlying!r} on {day}")
            days[day] = surface

    def __getitem__(self, key: Any) -> VolSurface:
        name, *date = key if isinstance(key, tuple) else (key,)
        days = self._days(name)
        if not days:
            raise KeyError(f"no surface is for {name!r}")
        if not date and len(days) == 1:
            return next(iter(days.values()))
        if date and day_of(date[0]) in days:
            return days[day_of(date[0])]
        dates = [*days]
        held = f"{len(dates)} dates, from {dates[0]} to {dates[-1]}" if dates[1:] else dates[0]
        asked = f"not {date[0]}" if date else f"so name one, as in [{name!r}, '{dates[-1]}']"
        raise KeyError(f"the surfaces of {name!r} are for {held}, {asked}")

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(key) if isinstance(key, tuple) else bool(self._days(key))

    def __iter__(self) -> Iterator[Key]:
        return ((name, day) for name, days in self._by_name.items() for day in days)

    def __len__(self) -> int:
        return sum(map(len, self._by_name.values()))

    def __repr__(self) -> str:
        days = len({day for _, day in self})
        return f"Surfaces({len(self)}; underlyings: {len(self._by_name)}, dates: {days})"

    def _days(self, name: Any) -> dict[datetime.date | None, VolSurface]:
        return self._by_name.get(name) or self._by_name.get(str(name).strip().upper(), {})

    def save(self, path: str | os.PathLike) -> None:
        """Write the surfaces to a Parquet file that every later release can open.

        Args:
            path: The file to write. It is replaced only once the new one is complete.

        Raises:
            ValueError: If there is no surface, or one holds numbers that could not be loaded again.
            OSError: If the file cannot be written.
        """
        parquet_file.save(list(self.values()), path)

    @staticmethod
    def load(path: str | os.PathLike) -> "Surfaces":
        """Read surfaces from a file.

        Args:
            path: A Parquet file from `save` or `jaxopt-price calibrate`, or one surface's JSON.

        Returns:
            The surfaces.

        Raises:
            ValueError: If the file cannot be read, is damaged, or has an unknown format or version.
        """
        if not parquet_file.is_parquet(path):
            return Surfaces([VolSurface.load(path)])
        surfaces = parquet_file.load(path, VolSurface)
        try:
            return Surfaces(surfaces)
        except SurfaceError as error:
            raise SurfaceError(f"{path} is damaged: {error}") from None
