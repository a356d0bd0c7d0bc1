"""`load`, for either kind of posterior."""

from __future__ import annotations

import os

from jaxcarma.data.bands import BandSeries
from jaxcarma.report import files, storage
from jaxcarma.report.band_posterior import MultibandPosterior
from jaxcarma.report.posterior import Posterior


def load(path: str | os.PathLike[str]) -> Posterior:
    """A posterior that `Posterior.save` wrote, or the one in a folder of ``jaxcarma fit --out``."""
    if isinstance(path, str | os.PathLike) and os.path.isdir(path):
        path = os.path.join(path, files.POSTERIOR)
    fields = storage.read(path)
    return (MultibandPosterior if isinstance(fields["series"], BandSeries) else Posterior)(**fields)
