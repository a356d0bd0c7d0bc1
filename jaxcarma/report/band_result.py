"""What a fit of several bands found, as data, and each band's share of it."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcarma.checks import whole_number
from jaxcarma.data.bands import BandSeries, Label
from jaxcarma.data.terms import Terms
from jaxcarma.process.bands import Bands, SharedCARMA
from jaxcarma.process.full_model import Model
from jaxcarma.report import band_prediction, diagnostics
from jaxcarma.report.result import Result, labelled
from jaxcarma.runtime.stepping import run_alone

_FIRST = ("alpha", "beta", "sigma2", "gain", "lag", "noise", "mean")


def _of_band(named: dict[str, Any], b: int) -> dict[str, Any]:
    """The parameters that have a band axis, at one band."""
    lead = np.ndim(named["gain"]) - 1 if "gain" in named else np.ndim(named["sigma2"]) - 1
    common = ("alpha", "beta", "sigma2") if "gain" in named else ("correlation",)
    return {name: np.take(x, b, axis=lead) for name, x in named.items() if name not in common}


def by_label(
    named: dict[str, Any], labels: Sequence[Label], reference: int, terms: Terms
) -> dict[str, Any]:
    """One entry for each number that is free, such as gain[r] or correlation[g,r]."""
    lead = np.ndim(named["sigma2"]) - ("gain" not in named)
    common = {k: named[k] for k in ("alpha", "beta", "sigma2") if "gain" in named}
    flat, each = diagnostics.scalars(common, lead), []
    for b in range(len(labels)):
        own = _of_band(named, b)
        own = labelled(own, terms) if "coefficients" in own else own
        each.append(diagnostics.scalars(own, lead))
    names = sorted(
        each[0], key=lambda name: (*_FIRST, name.partition("_")[0]).index(name.partition("_")[0])
    )
    for name, (b, label) in itertools.product(names, enumerate(labels)):
        unresolved = lead and name in terms.names and not each[b][name].any()
        if not (unresolved or (b == reference and name in ("gain", "lag"))):
            flat[f"{name}[{label}]"] = each[b][name]
    for (a, first), (b, second) in itertools.combinations(enumerate(labels), 2):
        if "correlation" in named:
            flat[f"correlation[{first},{second}]"] = named["correlation"][..., a, b]
    return flat


@dataclass(frozen=True, eq=False, repr=False)
class BandResult(Result):
    mode: Any
    series: Any
    _reference: int = 0

    @property
    def bands(self) -> list[Label]:
        return list(self.series.labels)

    @property
    def reference(self) -> Label:
        return self.bands[self._reference]

    @property
    def coupling(self) -> str:
        return "shared" if isinstance(self.mode, SharedCARMA) else "correlated"

    def _index(self, band: Any) -> int:
        series: BandSeries = self.series
        return self._reference if band is None else series.index(band)

    @property
    def _named_mode(self) -> dict[str, Any]:
        every = self.mode.named() | self._rest_of_mode
        return {name: np.asarray(every[name]) for name in self.draws}

    def _given(self, named: dict[str, Any]) -> band_prediction.Given:
        return band_prediction.Given(self.series, self._terms, named, type(self.mode))

    def _labelled(self, named: dict[str, Any]) -> dict[str, Any]:
        return by_label(named, self.bands, self._reference, self._terms)

    def models(self, count: int = 100) -> Any:
        """A batch of ``count`` draws as one model, for use under ``jax.vmap``."""
        kind: type[Bands] = type(self.mode)
        return kind.from_named(diagnostics.thinned(self.draws, whole_number("count", count, 1)))

    def residuals(self, band: Any = None) -> np.ndarray:
        """One band's prediction errors at the mode, given the earlier values of all the bands; or
        every band's, one after another. They are in standard deviations, and NaN at holes."""
        each = [
            x.residual for x in run_alone(band_prediction.filtered(self._given(self._named_mode)))
        ]
        return np.concatenate(each) if band is None else np.array(each[self._index(band)])

    @functools.cached_property
    def _table(self) -> diagnostics.Table:
        return diagnostics.summarise(self._labelled(self.draws), self._labelled(self._named_mode))

    def _alone(self, b: int) -> Result:
        def marginal(named: dict[str, Any]) -> dict[str, Any]:
            own = {k: x for k, x in _of_band(named, b).items() if k not in ("gain", "lag")}
            if "gain" not in named:
                return own
            sigma2 = named["sigma2"] * named["gain"][..., b] ** 2
            return {"alpha": named["alpha"], "beta": named["beta"], "sigma2": sigma2} | own

        draws, mode = marginal(self.draws), Model.from_named(marginal(self._named_mode))
        same = (
            "method",
            "reason",
            "verdict",
            "seconds",
            "complete",
            "settings",
            "stats",
            "details",
        )
        return Result(
            draws,
            draws,
            mode.process,
            findings=[],
            series=self.series.each[b],
            _rest_of_mode=mode.others,
            _terms=self._terms,
            **{name: getattr(self, name) for name in same},
        )

    @functools.cached_property
    def _each_band(self) -> dict[Label | None, Result]:
        return {label: self._alone(b) for b, label in enumerate(self.bands)}

    @property
    def _each_process(self) -> dict[Label | None, Result]:
        shared = self.coupling == "shared"
        return {None: self._each_band[self.reference]} if shared else self._each_band
