"""astropy's quantities and times, and xarray's arrays. Neither package is imported here."""

import sys
from typing import Any

import numpy as np

from jaxcarma.data import names
from jaxcarma.data.remarks import listed, quoted
from jaxcarma.data.units import format_unit
from jaxcarma.errors import InputError

# Formats of astropy's Time that count days, and keep their numbers.
_DAY_FORMATS = ("jd", "mjd", "bkjd", "btjd")


def is_a(thing: Any, module: str, *classes: str) -> bool:
    """`isinstance`, for a package that only the caller may have imported."""
    found = sys.modules.get(module)
    return found is not None and any(isinstance(thing, getattr(found, c)) for c in classes)


def unit_of(thing: Any) -> Any:
    """The astropy unit of a quantity or a table's column, or None."""
    unit = getattr(thing, "unit", None)
    return unit if is_a(unit, "astropy.units", "UnitBase", "FunctionUnitBase") else None


def bare(thing: Any) -> Any:
    """A quantity's numbers, with its mask."""
    if is_a(thing, "astropy.utils.masked", "Masked"):
        return np.ma.masked_array(np.asarray(thing.unmasked), thing.mask)
    return thing.value if is_a(thing, "astropy.units", "Quantity") else thing


def error_factor(error_unit: Any, value_unit: Any) -> float:
    """What the errors must be multiplied by to have the values' unit."""
    if error_unit is None or value_unit is None or str(error_unit) == str(value_unit):
        return 1.0
    # An error is a difference, which has no zero point: mag for AB magnitudes, K for Celsius.
    units = [getattr(unit, "function_unit", unit) for unit in (error_unit, value_unit)]
    if {str(unit) for unit in units} == {"K", "deg_C"}:
        return 1.0
    try:
        return float(units[0].to(units[1]))
    except (ValueError, TypeError):
        raise InputError(
            f"The errors are in {quoted(error_unit)}, which cannot be converted to the values' "
            f"unit, {quoted(value_unit)}."
        ) from None


def time_unit(unit: Any) -> str:
    """An astropy unit of time as `Series.unit` spells it; "" for any other."""
    if unit is None:
        return ""
    try:
        return names.time_unit(str(unit)) or format_unit(float(unit.to("s")), "second")
    except (ValueError, TypeError):
        return ""


def plain_times(times: Any) -> tuple[Any, str]:
    """Numbers or dates in place of astropy's times, and the numbers' unit when known."""
    if is_a(times, "astropy.time", "TimeDelta"):
        times = times.to("s" if times.format == "sec" else "d")
    elif is_a(times, "astropy.time", "Time"):
        mask, times = times.mask, getattr(times, "unmasked", times)
        if times.format in _DAY_FORMATS:
            return np.where(mask, np.nan, np.asarray(times.value, np.float64)), "1 day"
        # Two floats hold the date, and their rounding would disturb a regular grid.
        days, part = np.divmod(times.jd1 - 2440587.5, 1.0)
        ticks = days.astype(np.int64) * 86_400_000_000
        ticks += np.rint((part + times.jd2) * 86_400e6).astype(np.int64)
        if times.scale == "utc" and (ticks % 1000).any():
            # A day with a leap second is stretched in Julian dates.
            ticks = np.rint(times.unix * 1e6).astype(np.int64)
        return np.where(mask, np.datetime64("NaT", "us"), ticks.astype("M8[us]")), ""
    if is_a(times, "xarray", "DataArray"):
        return times.to_numpy(), names.time_unit(str(times.attrs.get("units", "")))
    return bare(times), time_unit(unit_of(times))


def from_xarray(array: Any, label: str) -> tuple[Any, str]:
    """A DataArray as a pandas Series indexed by its coordinate, and that coordinate's unit."""
    array = array.squeeze() if array.ndim > 1 else array
    if array.ndim != 1:
        raise InputError(
            f"{label} must be one-dimensional, but it has the dimensions {listed(array.dims)}."
        )
    (along,) = array.dims
    dated = [name for name, c in array.coords.items() if c.ndim == 1 and c.dtype.kind in "Mm"]
    if len(dated) == 1 and along not in dated:
        array, along = array.swap_dims({along: dated[0]}), dated[0]
    if is_a(array.indexes.get(along), "xarray", "CFTimeIndex"):
        # Model calendars have dates, such as 30 February, that pandas lacks.
        dates = array.indexes[along]
        days = [(date - dates[0]).total_seconds() / 86400 for date in dates]
        return array.assign_coords({along: days}).to_series(), "1 day"
    return array.to_series(), names.time_unit(str(array[along].attrs.get("units", "")))
