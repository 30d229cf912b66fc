"""A column of times, and its unit."""

from typing import NamedTuple

import numpy as np

from gpusa.checks import Array
from gpusa.readers.dates import is_date, read_dates
from gpusa.readers.table import Table, is_blank, words

UNITS_MS = {"s": 1e3, "ms": 1.0, "us": 1e-3, "ns": 1e-6}
DATES = "dates"
EPOCH_MS = 1e12, 4e12  # from 2001 to 2096
_SPELLED = {
    **dict.fromkeys(("sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("usec", "\u03bcs", "micros", "microseconds"), "us"),
    **dict.fromkeys(("nsec", "nano", "nanos", "nanoseconds"), "ns"),
}


class Times(NamedTuple):
    values: Array  # NaN for an empty cell
    unit: str | None  # if the file shows it: one of UNITS_MS, or DATES

    def ms(self, unit: str) -> Array:
        return self.values if self.unit == DATES else self.values * UNITS_MS[unit]


def named_unit(name: str) -> str | None:
    last = "".join(words(name)[-1:])
    return last if last in UNITS_MS else _SPELLED.get(last)


def read_times(table: Table, name: str) -> Times:
    """The unit is known from the column's name, or from the size of times since 1970."""
    if is_date(next((cell for cell in table.cells(name) if not is_blank(cell)), "")):
        return Times(read_dates(table, name), DATES)
    values = np.array(table.numbers(name, "clock"))
    if (endless := np.abs(values) > 1e20).any():
        raise table.error(table.rows[endless.argmax()][0], name, "the time is not finite")
    named, sized = named_unit(name), _epoch_unit(values[~np.isnan(values)])
    if named and sized and UNITS_MS[named] > UNITS_MS[sized]:
        cause = f"its name says {named}, but its size is that of a time since 1970 in {sized}"
        raise table.error(table.rows[0][0], name, cause)
    return Times(values, named or sized)


def _epoch_unit(values: Array) -> str | None:
    if not len(values) or np.ptp(values) > values.min() / 10:
        return None
    low, high = EPOCH_MS
    return next((unit for unit, ms in UNITS_MS.items() if low <= values[0] * ms < high), None)
