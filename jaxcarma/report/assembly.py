"""Running a job, and putting its result into the user's units and words."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcarma.checks import whole_number
from jaxcarma.data import Series
from jaxcarma.errors import InputError
from jaxcarma.inference import given_priors, run, selection
from jaxcarma.inference.chains import Progress
from jaxcarma.inference.job import Job
from jaxcarma.inference.problem import Problem
from jaxcarma.inference.settings import MAX_FITTED_ORDER, Settings, checked_order
from jaxcarma.process.model import CARMA, FIELDS, unchecked
from jaxcarma.report import advice, diagnostics, residuals
from jaxcarma.report.posterior import Posterior, problem_of
from jaxcarma.runtime.programs import compile_clock


@dataclasses.dataclass(frozen=True)
class Request:
    """What to fit, checked before any series is looked at."""

    order: Any
    max_p: int
    settings: Settings

    def __post_init__(self) -> None:
        whole_number("max_p", self.max_p, 1, MAX_FITTED_ORDER)
        run.check(self.settings)
        if not (isinstance(self.order, str) and self.order == "auto"):
            object.__setattr__(self, "order", checked_order(self.order))
        elif isinstance(self.settings.prior, Mapping):
            raise InputError('A prior of your own belongs to one order: give it, not "auto".')
        # Each job parses the prior for its own order. This finds a fault before a survey starts.
        order = (1, 0) if self.order == "auto" else self.order
        given_priors.parse(self.settings.prior, order, self.settings.noise)

    def record(self) -> dict[str, Any]:
        """In plain values. A user's prior is only described."""
        record = {f.name: getattr(self.settings, f.name) for f in dataclasses.fields(Settings)}
        if not isinstance(prior := self.settings.prior, str):
            record["prior"] = {name: _describe(stated) for name, stated in prior.items()}
        order = self.order if self.order == "auto" else list(self.order)
        return {"order": order, "max_p": int(self.max_p)} | record


def _describe(stated: Any) -> str:
    if isinstance(stated, list | tuple):
        return f"[{', '.join(map(_describe, stated))}]"
    known = [name for name in stated.arg_constraints if hasattr(stated, name)]
    arguments = (f"{name}={np.asarray(getattr(stated, name)).tolist()}" for name in known)
    return f"{type(stated).__name__}({', '.join(arguments)})"


def _in_user_units(job: Job, models: CARMA) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        theirs = job.problem.units.to_user(models)
    draws = {name: np.asarray(getattr(theirs, name), dtype=np.float64) for name in FIELDS}
    if not all(np.isfinite(x).all() for x in draws.values()) or not draws["sigma2"].all():
        raise InputError(
            "In these units the parameters are too large or small for a float. Change the units "
            "of time or of the values, so that delta and the values are nearer to 1."
        )
    return {name: x for name, x in draws.items() if name != "noise" or job.settings.noise}


def fit_series(series: Series, problem: Problem, request: Request, progress: Progress) -> Posterior:
    settings, began = request.settings, time.perf_counter()
    order, known, warnings = request.order, [], list(series.warnings)
    with compile_clock() as clock:
        if order == "auto":
            chosen = selection.select(problem, request.max_p, settings, progress)
            best = chosen.ranking[0].maximum
            order, known, warnings = best.order, best.models[:1], warnings + chosen.warnings
        job = Job(problem, order, settings, progress, known)
        result = run.infer(job)
    plan, drawn = result.sample.plan, result.sample.draws
    plain, verdict = (
        _in_user_units(job, result.models),
        residuals.judge(result.residuals, sum(order)),
    )
    mode = _in_user_units(job, result.mode)
    ratios = {f"calibration_{name}": x for name, x in advice.width_ratios(result).items()}
    post = Posterior(
        draws=_in_user_units(job, result.adjusted) if settings.calibrate else plain,
        uncalibrated_draws=plain,
        mode=unchecked(*(mode.get(name, np.zeros(()))[()] for name in FIELDS)),
        method=plan.method,
        reason=plan.reason,
        warnings=[*warnings, *plan.warnings],
        verdict=verdict.text,
        seconds={},
        complete=drawn.complete,
        series=series,
        settings=request.record(),
        stats=drawn.stats,
        details={name: float(x) for name, x in (plan.details | ratios).items()},
    )
    post.warnings.extend(diagnostics.convergence_warnings(post._table))
    post.warnings.extend(advice.advise(job, result) + verdict.warnings)
    rest = time.perf_counter() - began - clock.seconds - result.sample.seconds
    post.seconds.update(setup=rest, compile=clock.seconds, sampling=result.sample.seconds)
    return post


def ranking(series: Series, max_p: int, settings: Settings, progress: Progress) -> Any:
    """The DataFrame of `jaxcarma.select_order`."""
    import pandas as pd

    max_p = whole_number("max_p", max_p, 1, MAX_FITTED_ORDER)
    chosen = selection.select(problem_of(series), max_p, settings, progress)
    rows = [(*r.maximum.order, r.loglik, r.bic, r.maximum.gaussian) for r in chosen.ranking]
    table = pd.DataFrame(rows, columns=["p", "q", "loglik", "bic", "gaussian_loglik"])
    table.attrs["bic_from"] = "loglik" if chosen.likelihood == "whittle" else "gaussian_loglik"
    table.attrs["warnings"] = [*series.warnings, *chosen.warnings]
    return table
