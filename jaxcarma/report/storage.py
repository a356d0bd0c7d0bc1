"""Posteriors in netCDF, in the groups that ArviZ expects. docs/results.md gives the layout."""

from __future__ import annotations

import dataclasses
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxcarma._version import __version__
from jaxcarma.data import Series, terms
from jaxcarma.data.regressors import Regressors, Source
from jaxcarma.errors import Finding, InputError
from jaxcarma.process.full_model import Model
from jaxcarma.process.model import FIELDS
from jaxcarma.report.files import atomic
from jaxcarma.report.migration import migrated
from jaxcarma.report.result import Result

FORMAT_VERSION = 3
_ARRAYS = ("values", "times", "yerr")
_PLAIN = ("method", "reason", "verdict", "seconds", "settings", "details", "complete")


def _draws(draws: dict[str, np.ndarray], names: Sequence[str] = ()) -> Any:
    import xarray as xr

    variables = {}
    sizes: dict[str, int] = {}
    for name, values in draws.items():
        if values.size:
            axes = ("chain", "draw", f"{name}_index")[: values.ndim]
            variables[name] = (axes, values)
            sizes |= dict(zip(axes, values.shape, strict=True))
    coords = {axis: np.arange(size) + axis.endswith("_index") for axis, size in sizes.items()}
    return xr.Dataset(variables, coords | ({"coefficients_index": list(names)} if names else {}))


def as_tree(post: Result) -> Any:
    import xarray as xr

    series = {field.name: getattr(post.series, field.name) for field in dataclasses.fields(Series)}
    arrays = {name: series.pop(name) for name in _ARRAYS}
    labels = [np.unique(x.astype(str), return_inverse=True) for x in post.series.labels.values()]
    series["labels"] = dict(zip(post.series.labels, [x.tolist() for x, _ in labels], strict=True))
    # As JSON, because netCDF attributes hold neither None, booleans, nesting nor every string.
    record = {name: getattr(post, name) for name in (*_PLAIN, "warnings", "findings")}
    regressors = post.series.regressors
    record["series"] = series | {"regressors": regressors and regressors.sources}
    record |= {"terms": post._terms, "since_fit": post._since_fit}
    record["mode"] = {name: np.asarray(x).tolist() for name, x in post._mode.named().items()}
    attrs = {
        "inference_library": "jaxcarma",
        "inference_library_version": __version__,
        "format_version": FORMAT_VERSION,
        "jaxcarma": json.dumps(record, default=dataclasses.asdict),
    }
    groups = {
        "/": xr.Dataset(attrs=attrs),
        "posterior": _draws(post.draws, post.coefficient_names).assign_attrs(attrs),
        "sample_stats": _draws(post.stats),
        "observed_data": xr.Dataset({k: ("row", x) for k, x in arrays.items() if x is not None}),
    }
    known: dict = {f"label_{k}": ("row", x.astype(np.int16)) for k, (_, x) in enumerate(labels)}
    if regressors is not None:
        known["regressors"] = ("row", "regressor"), regressors.values
    if known:
        groups["constant_data"] = xr.Dataset(known)
    if post.calibrated:
        groups["uncalibrated_posterior"] = _draws(post.uncalibrated_draws, post.coefficient_names)
    return xr.DataTree.from_dict(groups)


def to_arviz(post: Result, log_likelihoods: np.ndarray | None = None) -> Any:
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
    tree = as_tree(post)
    if log_likelihoods is not None:
        rows = np.flatnonzero(~np.isnan(post.series.values))
        pointwise = _draws({"values": log_likelihoods}).rename(values_index="observed_row")
        tree["log_likelihood"] = pointwise.assign_coords(observed_row=rows)
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def write(post: Result, path: str | os.PathLike[str]) -> None:
    # HDF5 crashes the interpreter after a write of its own fails, so it writes only to memory.
    content = as_tree(post).to_netcdf(engine="h5netcdf")
    with atomic(path) as temporary:
        temporary.write_bytes(content)


def _fields(tree: Any, version: int) -> dict[str, Any]:
    def arrays(group: str) -> dict[str, np.ndarray]:
        return {str(name): values.to_numpy() for name, values in tree[group].data_vars.items()}

    def draws(group: str) -> dict[str, np.ndarray]:
        found = arrays(group)
        found.setdefault("beta", np.zeros((*found["sigma2"].shape, 0)))
        return {name: found[name] for name in (*FIELDS, *found) if name in found}

    record = migrated(json.loads(tree.attrs["jaxcarma"]), version)
    series: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in record["series"].items()}
    series["findings"] = tuple(Finding(**finding) for finding in series["findings"])
    series["closures"] = tuple(map(tuple, series.get("closures", ())))
    series["labels"] = {
        name: np.array(levels, dtype=object)[arrays("constant_data")[f"label_{k}"]]
        for k, (name, levels) in enumerate(series.get("labels", {}).items())
    }
    if series["regressors"]:
        sources = tuple(Source(name, tuple(levels)) for name, levels in series["regressors"])
        series["regressors"] = Regressors(arrays("constant_data")["regressors"], sources)
    mode = Model.from_named({k: np.array(x, dtype=float)[()] for k, x in record["mode"].items()})
    posterior = draws("posterior")
    calibrated = record["settings"]["calibrate"]
    return {name: record[name] for name in _PLAIN} | {
        "draws": posterior,
        "uncalibrated_draws": draws("uncalibrated_posterior") if calibrated else posterior,
        "stats": arrays("sample_stats"),
        "mode": mode.process,
        "_rest_of_mode": mode.others,
        "_terms": terms.from_record(record["terms"]),
        "_since_fit": record["since_fit"],
        "findings": [Finding(**finding) for finding in record["findings"]],
        "series": Series(**(series | arrays("observed_data"))),
    }


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of a `Posterior`."""
    import xarray as xr

    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with xr.open_datatree(Path(path), engine="h5netcdf") as tree:
            version = int(tree.attrs["format_version"])
            if version <= FORMAT_VERSION:
                return _fields(tree, version)
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a posterior saved by jaxcarma, or it is damaged ({error!r})."
        ) from error
    raise InputError(
        f"{path} has format version {version}, and this jaxcarma reads up to {FORMAT_VERSION}. "
        "Upgrade jaxcarma."
    )
