"""From a user's file or array to a checked series."""

from jaxcarma.data.arrays import as_series
from jaxcarma.data.band_arrays import as_series_or_bands
from jaxcarma.data.bands import BandSeries
from jaxcarma.data.files import read_many, read_series
from jaxcarma.data.options import ReadOptions
from jaxcarma.data.series import Series
from jaxcarma.data.transforms import TRANSFORMS, log_squared_returns

__all__ = [
    "TRANSFORMS",
    "BandSeries",
    "ReadOptions",
    "Series",
    "as_series",
    "as_series_or_bands",
    "log_squared_returns",
    "read_many",
    "read_series",
]
