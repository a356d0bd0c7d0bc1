"""The one table of methods, for `fit`, `fit_spectrum`, the command line and numpyro.

A method is a module in this folder, with these functions:

- ``build(search, name, key) -> Steps[Plan]``;
- ``check(search, plan, positions, key) -> Steps[Check]``, unless it approximates nothing;
- ``ahead(observations, space, settings, name)``, if it can start compiling during the search.

The table imports none of them, so that the command line's help is quick.
"""

from __future__ import annotations

import importlib
import pkgutil
from typing import Any, NamedTuple


class Method(NamedTuple):
    module: str
    accepts: frozenset[str] = frozenset()
    """Which of "holes", uneven "times" and measurement "errors" it takes."""
    options: tuple[str, ...] = ()
    """Which of the optional settings it takes."""
    random: bool = False
    """Whether it may estimate its likelihood, which rules out gradient-based samplers."""
    fallback: tuple[str, str] | None = None
    """What "auto" runs instead if the check fails, and the reason that it then gives."""
    density: str = ""
    """Its normalised log-density for numpyro, within ``jaxcarma.likelihood``, if it has one."""

    def load(self) -> Any:
        return importlib.import_module(f"{__name__}.{self.module}")

    def load_density(self) -> Any:
        return pkgutil.resolve_name(f"jaxcarma.likelihood.{self.density}")


ANY_SERIES = frozenset({"holes", "times", "errors"})
_SIZES = ("groups", "subsample_size")
METHODS = {
    "auto": Method("auto", ANY_SERIES, ("K", *_SIZES)),
    "subsample": Method(
        "subsampled",
        options=("K", *_SIZES),
        random=True,
        fallback=("exact", "the subsampled estimator proved noisy"),
    ),
    "whittle": Method("spectral", options=("K", "quadrature"), density="densities:whittle"),
    "kalman": Method("kalman", ANY_SERIES, density="densities:kalman"),
    "kalman-subsample": Method("kalman_subsampled", ANY_SERIES, _SIZES, random=True),
    "exact": Method(
        "exact",
        frozenset({"holes"}),
        fallback=("kalman", "the series has missing values, and the faster way was not accurate"),
        density="densities:exact",
    ),
    "debiased": Method("spectral", options=("quadrature",), density="densities:debiased"),
    "debiased-subsample": Method("subsampled", options=_SIZES, random=True),
}
