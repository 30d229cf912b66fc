"""A column of dates, as any country writes them."""

import re
import zoneinfo
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache

import numpy as np
from dateutil import parser

from gpusa.checks import Array
from gpusa.readers.table import Table, is_blank

DAY_MS = 86_400_000
_DAY_AND_MONTH = re.compile(r"(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)(?!\d),?")
_ZONE = re.compile(
    r"(?:\s+|(?=[\[(]))[\[(]?(?![AP]M\b)([A-Z]{2,5}|[A-Za-z]+/[A-Za-z_/-]+)[\])]?(?=( \d{4})?$)"
)
# Hours from UTC. They matter only where a log changes zone, as when summer time begins.
_HOURS = {
    **{"UTC": 0, "GMT": 0, "WET": 0, "BST": 1, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}


def is_date(cell: object) -> bool:
    return bool(re.search(r"\d[-/:]\d|\d\.\d+\.\d+ |\d\.\d\d?\.\d{4}", str(cell)))


def read_dates(table: Table, name: str) -> Array:
    """Milliseconds since 1970, and NaN for an empty cell. A date with no zone counts as UTC."""
    readings, zones = np.full((2, len(table.rows)), np.nan), set()  # day first, and month first
    cells = table.cells(name)

    def error(row: int, cause: str) -> ValueError:
        return table.error(table.rows[row][0], name, f"{str(cells[row])[:40]!r} {cause}")

    filled = np.array([not is_blank(cell) for cell in cells])
    for row in np.flatnonzero(filled).tolist():
        text, zone = str(cells[row]).strip().lstrip("'"), "UTC"
        if named := _ZONE.search(text):
            text, zone = text[: named.start()] + text[named.end() :], named[1]
        zones.add(zone)
        if len(zones) > 1 and not all(map(_zone, zones)):
            raise error(row, "is in another zone than those before; give zones as in +02:00")
        readings[:, row] = [_moment(one, _zone(zone) or UTC) for one in _spellings(text)]
        if np.isnan(readings[:, row]).all():
            raise error(row, "is not a time like 2024-01-31 18:00:00.5; save dates that way")

    whole = [times for times in readings if not np.isnan(times[filled]).any()]
    if not whole:
        raise error(int((np.isnan(readings).any(0) & filled).argmax()), "has day and month mixed")
    # Read the wrong way round, a log that runs over midnight has a month's gap in it.
    best, *others = sorted(whole, key=lambda times: np.ptp(times[filled]))
    differ = others and np.ptp((others[0] - best)[filled]) > 2 * 3_600_000  # more than summer time
    if differ and np.diff(np.sort(best[filled])).max() > 7 * DAY_MS:
        row = int(((readings[0] != readings[1]) & filled).argmax())
        raise error(row, "could have the day or the month first; save dates as 2024-01-31")
    return best


def _spellings(text: str) -> list[str]:
    """With the year first: as if the day came before the month, and as if it came after."""
    if not (date := _DAY_AND_MONTH.match(text)):
        return [text]
    one, mark, two, year = date.groups()
    year = year if len(year) == 4 else f"20{year}"
    orders = [(two, one)] if mark == "." else [(two, one), (one, two)]
    return [
        f"{year}-{month:0>2}-{day:0>2}{text[date.end() :]}" if int(month) <= 12 else ""
        for month, day in orders
    ]


def _moment(text: str, zone: tzinfo) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        # A web server's log has a colon after the year. GMT+2 is ahead, as people mean it.
        text = re.sub(r"(?<=/\d{4}):|(?:GMT|UTC)(?=[+-])", " ", text[:64].strip("[]"))
        try:
            moment = parser.parse(text, default=datetime.min, tzinfos=_offset)
        except (ValueError, OverflowError):
            return np.nan
    if moment.year < 1900:  # there was no date in it
        return np.nan
    return 1000 * (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()


def _offset(_: str | None, seconds: int | None) -> int | None:
    return seconds


@lru_cache(64)
def _zone(name: str) -> tzinfo | None:
    if name in _HOURS:
        return timezone(timedelta(hours=_HOURS[name]))
    try:
        return zoneinfo.ZoneInfo(name)
    except (OSError, ValueError, zoneinfo.ZoneInfoNotFoundError):
        return None
