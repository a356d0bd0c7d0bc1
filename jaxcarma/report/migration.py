"""Bringing the record of an older saved file up to the current format."""

from __future__ import annotations

from typing import Any

from jaxcarma.data.codes import code_of
from jaxcarma.data.terms import NO_TERMS

# Format 1 holds only each warning's sentence.
_FORMAT_1_WORDS = {
    "The chains disagree": "high_rhat",
    "The effective sample size (ESS) is only": "low_ess",
    "NUTS steps diverged": "divergences",
    "The run is incomplete": "incomplete",
    "was not shown to be accurate": "unchecked_likelihood",
    "failed its check": "failed_check",
    "is unsafe on this series": "unsafe_method",
    "estimator is noisy": "noisy_estimator",
    "The correction for the holes": "inaccurate_holes",
    "makes no use of": "unused_option",
    "are both slower than": "slow_ridge",
    "boundary of stationarity": "near_unit_root",
    "a root is faster than": "fast_root",
    "nearly cancels": "cancelling_roots",
    "only to within a factor": "loose_root",
    "several modes; the one": "several_modes",
    "several modes, and the sampler": "unmixed_modes",
    "An alias of the resonance": "likelier_alias",
    "piled against": "prior_boundary",
    "No observation noise": "no_noise",
    "the largest that was tried": "order_at_limit",
    "assume a Brownian driver": "needs_calibration",
    "so the draws are not calibrated": "calibration_failed",
    "so the calibration misses": "rough_calibration",
    "The residuals reject the model": "correlated_residuals",
    "suggest infinite variance": "infinite_variance",
}


def _finding(message: str) -> dict[str, Any]:
    ours = (code for words, code in _FORMAT_1_WORDS.items() if words in message)
    return {"code": code_of(message) or next(ours, "unknown"), "message": message, "values": {}}


def _from_format_1(record: dict[str, Any]) -> dict[str, Any]:
    series = dict(record["series"])
    series["findings"] = [_finding(message) for message in series.pop("warnings")]
    return record | {"findings": [_finding(one) for one in record["warnings"]], "series": series}


def _from_format_2(record: dict[str, Any]) -> dict[str, Any]:
    series = record["series"] | {"regressors": None}
    return record | {"series": series, "terms": NO_TERMS, "since_fit": {}}


def _from_format_3(record: dict[str, Any]) -> dict[str, Any]:
    return record | {"bands": None}


_STEPS = {1: _from_format_1, 2: _from_format_2, 3: _from_format_3}
"""From each version to the next."""


def migrated(record: dict[str, Any], version: int) -> dict[str, Any]:
    while version in _STEPS:
        record, version = _STEPS[version](record), version + 1
    return record
