"""`fit` and `select_order`: from a series to a posterior, or to a ranking of orders."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from jaxcarma import data
from jaxcarma.errors import JaxcarmaWarning
from jaxcarma.inference.settings import Settings
from jaxcarma.report.assembly import Request, fit_series, ranking
from jaxcarma.report.posterior import Posterior, problem_of
from jaxcarma.report.progress import progress_bar
from jaxcarma.runtime import sharding

if TYPE_CHECKING:
    import pandas as pd


def read_series(path: str | os.PathLike[str], **options: Any) -> data.Series:
    """Read a file as the command line does. The result can be passed to `fit` as ``y``.

    The options are the command line's, such as ``column="close"``: docs/input.md lists them.
    """
    return data.read_series(path, data.ReadOptions(**options))


def raise_warnings(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, JaxcarmaWarning, stacklevel=3)


def _announce(shown: bool, *lines: str) -> None:
    if shown:
        print(*lines, sep="\n", file=sys.stderr)


def fit(
    y: Any,
    delta: float | None = None,
    order: tuple[int, int] | str = (2, 1),
    *,
    times: Any = None,
    yerr: Any = None,
    method: str = "auto",
    K: int | None = None,
    chains: int = 4,
    draws: int = 10_000,
    warmup: int = 3_000,
    seed: int = 0,
    noise: bool = False,
    calibrate: bool = False,
    progress: bool = True,
    prior: Any = "default",
    max_p: int = 3,
    sampler: str = "mixed",
    groups: int | None = None,
    subsample_size: int | None = None,
    quadrature: bool | None = None,
    devices: Any = None,
) -> Posterior:
    """Draw from the posterior of a CARMA model.

    Args:
        y: An array or list, with NaN or a mask at holes; a pandas Series with a time index; or the
            result of `read_series`.
        delta: The sampling interval.
        order: (p, q), or "auto" for the best by BIC up to ``max_p``.
        times: Each value's time, in place of ``delta``.
        yerr: The standard deviations of known measurement errors.
        method: "auto", "subsample", "whittle", "kalman", "exact", "debiased" or
            "debiased-subsample". docs/methods.md helps to choose.
        K: None for the exact aliased spectrum; an integer for the paper's sum over |j| <= K.
        chains: The number of chains.
        draws: Kept from each chain.
        warmup: Steps that tune the proposals, and are dropped.
        seed: Of all the randomness.
        noise: Whether to fit the variance of white observation noise.
        calibrate: Whether to adjust the draws so that intervals hold under a driver with jumps.
        progress: Whether to write progress, what was read and the method to standard error.
        prior: "default"; "paper"; or a dict from "alpha", "beta", "sigma2", "noise" or "mean" to
            a numpyro distribution, or to a list with one for each coefficient.
        max_p: The largest p that ``order="auto"`` tries.
        sampler: "mixed", which mixes independent proposals with a random walk; "random-walk", the
            paper's; or "nuts".
        groups: The paper's G.
        subsample_size: The paper's m. By default the estimator sizes itself.
        quadrature: Whether "whittle" and "debiased" sum over quadrature nodes instead of every
            frequency. By default they do unless K is given.
        devices: JAX devices to shard the chains over. If they span processes, every process must
            make the same call.

    Ctrl-C during sampling returns the draws so far, with ``complete=False``.
    """
    settings = Settings(
        method,
        K,
        chains,
        draws,
        warmup,
        seed,
        noise,
        calibrate,
        prior,
        sampler,
        groups,
        subsample_size,
        quadrature,
    )
    request = Request(order, max_p, settings)
    series = data.as_series(y, delta, times=times, yerr=yerr)
    _announce(progress, series.describe(), *series.notes)
    with sharding.chains_over(devices, settings.chains), progress_bar(progress) as bar:
        post = fit_series(series, problem_of(series), request, bar)
    _announce(progress, f"Method: {post.method}, because {post.reason}.")
    raise_warnings(post.warnings)
    return post


def select_order(
    y: Any,
    delta: float | None = None,
    max_p: int = 3,
    *,
    times: Any = None,
    yerr: Any = None,
    noise: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Rank every order with q < p <= ``max_p`` by BIC, best first. Arguments are as in `fit`.

    ``loglik`` is the maximum of the Whittle likelihood, or of the Gaussian one if the series is
    irregular; ``gaussian_loglik`` is always the latter. ``bic`` is -2 loglik + k log N, with k =
    p + q + 1, and one more for noise. Where leakage distorts the Whittle maxima, it is taken from
    the Gaussian ones instead; ``attrs["bic_from"]`` names the column.
    """
    settings, series = (
        Settings(noise=noise, seed=seed),
        data.as_series(y, delta, times=times, yerr=yerr),
    )
    _announce(progress, series.describe(), *series.notes)
    with progress_bar(progress) as bar:
        table = ranking(series, max_p, settings, bar)
    raise_warnings(table.attrs["warnings"])
    return table
