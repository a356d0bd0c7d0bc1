"""Posteriors in netCDF, in the groups that ArviZ expects. docs/results.md gives the layout."""

from __future__ import annotations

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxcarma._version import __version__
from jaxcarma.data import BandSeries, Series, terms
from jaxcarma.data.regressors import Regressors, Source
from jaxcarma.errors import Finding, InputError
from jaxcarma.process.bands import CorrelatedCARMA, SharedCARMA
from jaxcarma.process.full_model import Model
from jaxcarma.process.model import FIELDS
from jaxcarma.report.files import atomic
from jaxcarma.report.migration import migrated
from jaxcarma.report.result import Result

FORMAT_VERSION = 4
_ARRAYS = ("values", "times", "yerr")
_PLAIN = ("method", "reason", "verdict", "seconds", "settings", "details", "complete")


def _axes(name: str, values: np.ndarray, post: Any) -> tuple[str, ...]:
    own = [f"{name}_index"]
    if post is not None and post.bands and (post.coupling != "shared" or name not in FIELDS[:3]):
        own = ["band", "other_band" if name == "correlation" else f"{name}_index"]
    return ("chain", "draw", *own)[: values.ndim]


def _draws(draws: dict[str, np.ndarray], post: Any = None) -> Any:
    """``post`` names the coefficients and the bands."""
    import xarray as xr

    dataset = xr.Dataset({k: (_axes(k, x, post), x) for k, x in draws.items() if x.size})
    coords = {k: np.arange(size) + str(k).endswith("_index") for k, size in dataset.sizes.items()}
    if post is not None:
        labels = list(map(str, post.bands))
        names = {"coefficients_index": post.coefficient_names, "band": labels, "other_band": labels}
        coords |= {axis: x for axis, x in names.items() if axis in coords}
    return dataset.assign_coords(coords)


def _stored(series: Series, suffix: str = "") -> tuple[dict, dict, dict]:
    """A series' record, its observed data and its constant data. A band's names have a suffix."""
    record = {field.name: getattr(series, field.name) for field in dataclasses.fields(Series)}
    arrays, row = {name: record.pop(name) for name in _ARRAYS}, f"row{suffix}"
    labels = [np.unique(x.astype(str), return_inverse=True) for x in series.labels.values()]
    record["labels"] = dict(zip(series.labels, [x.tolist() for x, _ in labels], strict=True))
    record["regressors"] = series.regressors and series.regressors.sources
    known: dict = {
        f"label_{k}{suffix}": (row, x.astype(np.int16)) for k, (_, x) in enumerate(labels)
    }
    if series.regressors is not None:
        known[f"regressors{suffix}"] = (row, "regressor"), series.regressors.values
    return record, {k + suffix: (row, x) for k, x in arrays.items() if x is not None}, known


def as_tree(post: Any) -> Any:
    import xarray as xr

    # As JSON, because netCDF attributes hold neither None, booleans, nesting nor every string.
    record = {name: getattr(post, name) for name in (*_PLAIN, "warnings", "findings")}
    record |= {"terms": post._terms, "since_fit": post._since_fit, "bands": None}
    if post.bands:
        parts = [_stored(one, f"_{b}") for b, one in enumerate(post.series.each)]
        each = [part[0] for part in parts]
        record["bands"] = {"labels": post.bands, "reference": post._reference, "series": each}
    else:
        parts = [_stored(post.series)]
        record["series"] = parts[0][0]
    observed, known = ({k: x for part in parts for k, x in part[i].items()} for i in (1, 2))
    mode = post._named_mode if post.bands else post._mode.named()
    record["mode"] = {name: np.asarray(x).tolist() for name, x in mode.items()}
    attrs = {
        "inference_library": "jaxcarma",
        "inference_library_version": __version__,
        "format_version": FORMAT_VERSION,
        "jaxcarma": json.dumps(record, default=dataclasses.asdict),
    }
    groups = {
        "/": xr.Dataset(attrs=attrs),
        "posterior": _draws(post.draws, post).assign_attrs(attrs),
        "sample_stats": _draws(post.stats),
        "observed_data": xr.Dataset(observed),
    }
    if known:
        groups["constant_data"] = xr.Dataset(known)
    if post.calibrated:
        groups["uncalibrated_posterior"] = _draws(post.uncalibrated_draws, post)
    return xr.DataTree.from_dict(groups)


def to_arviz(post: Result, log_likelihoods: np.ndarray | None = None) -> Any:
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
    tree = as_tree(post)
    if log_likelihoods is not None:
        values = np.concatenate([one.series.values for one in post._each_band.values()])
        rows = np.flatnonzero(~np.isnan(values))
        pointwise = _draws({"values": log_likelihoods}).rename(values_index="observed_row")
        tree["log_likelihood"] = pointwise.assign_coords(observed_row=rows)
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def write(post: Result, path: str | os.PathLike[str]) -> None:
    # HDF5 crashes the interpreter after a write of its own fails, so it writes only to memory.
    content = as_tree(post).to_netcdf(engine="h5netcdf")
    with atomic(path) as temporary:
        temporary.write_bytes(content)


def _series(record: dict[str, Any], arrays: dict[str, np.ndarray], suffix: str = "") -> Series:
    series: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in record.items()}
    series["findings"] = tuple(Finding(**finding) for finding in series["findings"])
    series["closures"] = tuple(map(tuple, series.get("closures", ())))
    series["labels"] = {
        name: np.array(levels, dtype=object)[arrays[f"label_{k}{suffix}"]]
        for k, (name, levels) in enumerate(series.get("labels", {}).items())
    }
    if series["regressors"]:
        sources = tuple(Source(name, tuple(levels)) for name, levels in series["regressors"])
        series["regressors"] = Regressors(arrays[f"regressors{suffix}"], sources)
    series |= {name: arrays.get(name + suffix) for name in _ARRAYS}
    return Series(**series)


def _of_bands(bands: dict[str, Any], mode: dict[str, Any], arrays: dict) -> dict[str, Any]:
    each = (_series(one, arrays, f"_{b}") for b, one in enumerate(bands["series"]))
    return {
        "mode": (SharedCARMA if "gain" in mode else CorrelatedCARMA).from_named(mode),
        "_rest_of_mode": {name: x for name, x in mode.items() if name == "coefficients"},
        "_reference": bands["reference"],
        "series": BandSeries(tuple(bands["labels"]), tuple(each)),
    }


def _fields(tree: Any, version: int) -> dict[str, Any]:
    def arrays(group: str) -> dict[str, np.ndarray]:
        return {str(name): values.to_numpy() for name, values in tree[group].data_vars.items()}

    def draws(group: str) -> dict[str, np.ndarray]:
        found = arrays(group)
        found.setdefault("beta", np.zeros((*found["sigma2"].shape, 0)))
        return {name: found[name] for name in (*FIELDS, *found) if name in found}

    record = migrated(json.loads(tree.attrs["jaxcarma"]), version)
    data = arrays("observed_data") | (arrays("constant_data") if "constant_data" in tree else {})
    named = {k: np.array(x, dtype=float)[()] for k, x in record["mode"].items()}
    if record["bands"]:
        own = _of_bands(record["bands"], named, data)
    else:
        mode = Model.from_named(named)
        own = {"mode": mode.process, "_rest_of_mode": mode.others}
        own["series"] = _series(record["series"], data)
    posterior = draws("posterior")
    calibrated = record["settings"]["calibrate"]
    return (
        {name: record[name] for name in _PLAIN}
        | own
        | {
            "draws": posterior,
            "uncalibrated_draws": draws("uncalibrated_posterior") if calibrated else posterior,
            "stats": arrays("sample_stats"),
            "_terms": terms.from_record(record["terms"]),
            "_since_fit": record["since_fit"],
            "findings": [Finding(**finding) for finding in record["findings"]],
        }
    )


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
