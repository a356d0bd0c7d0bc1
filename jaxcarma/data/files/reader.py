"""A file's table, parsed once, from which the series of any set of rows can be built."""

import operator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcarma.data import limits, names
from jaxcarma.data.assemble import assemble, in_time_order
from jaxcarma.data.axis import Rules
from jaxcarma.data.files.columns import assign_roles
from jaxcarma.data.files.formats import load_table
from jaxcarma.data.files.regressors import NOT_A_NUMBER, read_regressors
from jaxcarma.data.files.table import Table
from jaxcarma.data.files.timeparts import times_of_table
from jaxcarma.data.files.unused import (
    find_labels,
    reference,
    warn_of_unused_errors,
    warn_of_unused_options,
)
from jaxcarma.data.files.values import read_numbers, warn_of_left_out
from jaxcarma.data.files.where import parse_condition, rows_where
from jaxcarma.data.files.zones import find_zone, in_evident_zone, in_zone
from jaxcarma.data.groups import warn_of_named_group
from jaxcarma.data.labels import Labels, where_option
from jaxcarma.data.numeric import as_text, unreadable, unreadable_rows
from jaxcarma.data.options import ReadOptions, check_choice
from jaxcarma.data.quantities import error_factor
from jaxcarma.data.remarks import Remarks, counted, printable
from jaxcarma.data.repeats import settle_repeats
from jaxcarma.data.rows import Rows
from jaxcarma.data.screening import warn_of_rising_values, without_codes, without_masked
from jaxcarma.data.series import Series
from jaxcarma.data.timecolumn import NOT_A_TIME
from jaxcarma.data.times import Times
from jaxcarma.data.transforms import TRANSFORMS
from jaxcarma.errors import Finding, InputError


class Reader:
    """Faults of the whole file are raised on construction; those of rows, by `series`."""

    def __init__(
        self,
        path: Path,
        options: ReadOptions,
        id_column: str | None = None,
        fewest: int = limits.MIN_VALUES,
    ) -> None:
        if options.transform is not None:
            check_choice(options.transform, tuple(TRANSFORMS), "--transform")
        elif options.absent == "missing":
            raise InputError("--absent applies to --transform. Without one, nothing is filled.")
        self._zone = None if options.timezone is None else find_zone(options.timezone)
        self._remarks = remarks = Remarks()
        self._table = table = load_table(path, options, id_column, remarks)
        self._options = options = _with_defaults(options, table, remarks)
        self._faults: list[tuple[int, np.ndarray, str]] = []
        length = len(table.columns[0]) if table.columns else 0
        if length < fewest and (id_column is None or length == 0):
            limits.check_enough(length)

        conditions = [parse_condition(text, table) for text in options.where or ()]
        fixed = {c.column for c in conditions if c.compare is operator.eq}
        self._kept = rows_where(table, conditions, options, remarks) if conditions else None
        self.groups: dict[str, np.ndarray] = {}
        key = None if id_column is None else names.find_name(table.names, id_column, "the id")
        typical = self._kept
        if key is not None:
            self.groups = _group(table.columns[key], self._kept)
            # Times are in order only within one series.
            typical = max(self.groups.values(), key=len)
        self._bands = None
        if options.band is not None:
            band = names.find_name(table.names, options.band, "--band")
            self._bands, fixed = table.columns[band], fixed | {band}
            self._band_order = list(_group(self._bands, self._kept))
            typical = max(_group(self._bands, typical).values(), key=len)
        sample = table if typical is None else table.take(typical)
        others = [names.find_name(table.names, x, "--regressor") for x in options.regressor or ()]
        self._roles = roles = assign_roles(sample, options, key, fixed | set(others), remarks)
        if roles.value in others or len(set(others)) < len(others):
            raise InputError(
                "Each --regressor must be another column than the values and the rest."
            )
        self._regressors = read_regressors(table, others, options, remarks)
        self._ids = None if key is None else table.columns[key]

        self._numbers = read_numbers(table, roles.value, options, remarks)
        self._add_fault(roles.value, self._numbers.wrong, NOT_A_NUMBER)
        self._yerr = None if roles.yerr is None else self._read_errors(roles.yerr)
        self._times = self._read_times() if roles.time else None
        self._labels = find_labels(table, roles)
        self._warn_of_table(
            sample, self._numbers.values[slice(None) if typical is None else typical]
        )

    @property
    def name(self) -> str:
        """That of the column of values."""
        return self._table.names[self._roles.value] or names.numbered(self._roles.value)

    def bands(self, rows: np.ndarray | None = None) -> dict[str, np.ndarray | None]:
        """The rows of each band among these. Without a column of bands, all are under ""."""
        if self._bands is None:
            return {"": rows}
        each: dict = _group(self._bands, self._kept if rows is None else rows)
        unnamed = each.pop("", np.zeros(0, int))
        if len(lost := unnamed[~np.isnan(self._numbers.values[unnamed])]):
            raise InputError(
                f"The band is empty in {counted(len(lost), 'row')} with a value, from data row "
                f"{lost[0] + 1}. Give each a band, or leave them out with --where."
            )
        # In the whole file's order, so that a survey's objects have the same reference.
        return {label: each[label] for label in self._band_order if label in each}

    def _observed(self, rows: np.ndarray | None, remarks: Remarks) -> tuple[np.ndarray, Any]:
        """The values, and which rows of the table they stand for."""
        which = slice(None) if rows is None else rows
        for column, wrong, meaning in self._faults:
            if wrong[which].any():
                found = np.flatnonzero(wrong) if rows is None else rows[wrong[rows]]
                cells, name = self._table.columns[column], self._table.names[column]
                raise unreadable(cells, name, found, meaning)
        warn_of_left_out(self._numbers, self._table.columns[self._roles.value], which, remarks)
        values = self._numbers.values[which]
        if rows is not None and self._kept is not None and self._times is None:
            which = rows = self._with_excluded(rows, remarks)
            values = np.where(np.isin(rows, self._kept), self._numbers.values[rows], np.nan)
        return values, which

    def _regressors_of(self, which: Any) -> dict[str, Any] | None:
        return {name: column[which] for name, column in self._regressors.items()} or None

    def raw_rows(self) -> tuple[np.ndarray, Times | None, np.ndarray | None, Any, Remarks]:
        """The values, times, errors and regressors that --where keeps, however few."""
        values, which = self._observed(self._kept, remarks := self._remarks.copy())
        if (
            "none" not in self._options.missing_words
            and np.isfinite(values).sum() >= limits.MIN_VALUES
        ):
            values = without_codes(values, remarks)
        times = self._times and self._in_zone(self._times.take(which), np.isnan(values), remarks)
        yerr = None if self._yerr is None else self._yerr[which]
        if times and self._options.duplicates:
            rows = Rows(values, times, yerr, np.arange(len(self._numbers.values))[which])
            rules = Rules(duplicates=self._options.duplicates)
            values, times, yerr, which, _ = settle_repeats(
                in_time_order(rows, remarks), {}, rules, remarks
            )
        return values, times, yerr, self._regressors_of(which), remarks

    def series(self, rows: np.ndarray | None = None, noise: bool = False) -> Series:
        """The series of the rows at these positions, or of all that --where keeps."""
        options, remarks = self._options, self._remarks.copy()
        values, which = self._observed(self._kept if rows is None else rows, remarks)
        rows = None if isinstance(which, slice) else which
        empty = np.isnan(values)
        yerr = None if self._yerr is None else self._yerr[which]
        values = without_masked(values, yerr, remarks)
        if "none" not in options.missing_words:
            values = without_codes(values, remarks)
        _check_enough_left(values, remarks)
        times = (
            None if self._times is None else self._in_zone(self._times.take(which), empty, remarks)
        )
        if times is None:
            warn_of_rising_values(values, remarks)
        weekends = options.weekends or ("skip" if options.transform else None)
        rules = Rules(
            options.delta, options.duplicates, weekends, True, rows, noise and not options.transform
        )
        labels = {key: Labels(one.codes[which], one.levels) for key, one in self._labels.items()}
        series = assemble(
            values, times, yerr, self.name, rules, remarks, labels, self._regressors_of(which)
        )
        if options.transform is not None:
            # Weekends that the user keeps on the clock must not leave it as closures.
            kept = options.weekends == "missing" and "weekends" in remarks.used
            absent = options.absent or ("fill" if kept else None)
            series = TRANSFORMS[options.transform](series, absent, rules)
            remarks.used.add("absent")
            # Closures include weekends, at any interval.
            if series.closures and options.weekends == "skip":
                remarks.used.add("weekends")
        last = Remarks(used=remarks.used)
        warn_of_unused_options(options, last)
        findings = (*series.findings, *last.findings)
        return replace(series, findings=findings, reading=self._settled(findings))

    def _settled(self, findings: tuple[Finding, ...]) -> dict[str, Any]:
        """The options, with the columns and the codes that were evident in this file."""
        table, roles, options = self._table, self._roles, asdict(self._options)
        names = [
            [reference(table, i) if table.named else str(i + 1) for i in which]
            for which in ([roles.value], roles.time)
        ]
        codes = [str(one.values["value"]) for one in findings if one.code == "missing_code"]
        options |= {"column": names[0][0], "time": ",".join(names[1]) or "none"}
        options["missing"] = ",".join([*self._options.missing_words, *codes])
        return {name: list(x) if isinstance(x, tuple) else x for name, x in options.items() if x}

    def _with_excluded(self, rows: np.ndarray, remarks: Remarks) -> np.ndarray:
        """Without times, the rows that --where excludes must keep their places, as holes."""
        between = np.arange(rows[0], rows[-1] + 1)
        if self._ids is not None:
            between = between[self._ids.iloc[between].isin(self._ids.iloc[rows].unique())]
        if len(between) > len(rows):
            remarks.notes.append("With no times, the rows that --where excludes are holes.")
        return between

    def _in_zone(self, times: Times, empty: np.ndarray, remarks: Remarks) -> Times:
        remarks.used |= {"timezone", "duplicates", *["dates"] * times.dated}
        if self._zone is not None:
            return in_zone(times, self._zone, empty)
        return in_evident_zone(times, self._table.names[self._roles.time[0]], empty, remarks)

    def _warn_of_table(self, sample: Table, values: np.ndarray) -> None:
        """`sample` holds the rows of one series, and `values` their values."""
        roles, remarks = self._roles, self._remarks
        if roles.yerr is None and self._options.transform is None:
            warn_of_unused_errors(sample, roles, values, remarks)
        for i in roles.unused:
            name, column = reference(sample, i), sample.columns[i]
            # Ids that differ in nearly every row name the rows, and not series.
            many = names.is_group(name) and name not in self._labels
            if many and 1 < (count := column.nunique()) <= len(column) / 2:
                option = where_option(name, str(column.dropna().iloc[0]))
                warn_of_named_group(name, int(count), option, remarks)
        if sample.blanks and not roles.time:
            remarks.warn(
                "blank_rows",
                f"Skipped {counted(sample.blanks, 'blank row')}, and no time column shows whether "
                "values are missing there. If they are, give --missing blank.",
                rows=sample.blanks,
            )

    def _read_errors(self, which: int) -> np.ndarray:
        """The errors in the values' unit. Beside a missing value, a cell may hold anything."""
        table = self._table
        errors = read_numbers(table, which, self._options, self._remarks)
        wrong = (errors.wrong | errors.coded | errors.limits) & ~np.isnan(self._numbers.values)
        self._add_fault(which, wrong, NOT_A_NUMBER)
        units = [table.units.get(i) for i in (which, self._roles.value)]
        if (factor := error_factor(*units)) == 1:
            return errors.values
        self._remarks.notes.append(
            f"The errors are converted to the values' unit, {printable(units[1])}."
        )
        return errors.values * factor

    def _read_times(self) -> Times:
        table, which = self._table, self._roles.time
        times = times_of_table(table, which, self._options, self._remarks)
        failed = times.missing()
        if failed.any() and len(which) > 1:
            # The fault may lie in any part, or in their combination, so all are shown.
            parts = [as_text(table.columns[i]) for i in which]
            joined = parts[0].str.cat(parts[1:], sep=" ")
            label = ",".join(table.names[i] for i in which)
            self._table = replace(
                table, names=[*table.names, label], columns=[*table.columns, joined]
            )
            which = [len(table.columns)]
        wrong = unreadable_rows(self._table.columns[which[0]], failed, self._options.missing_words)
        self._add_fault(which[0], wrong, NOT_A_TIME)
        return replace(times, counter=self._roles.counter and not times.dated)

    def _add_fault(self, column: int, wrong: np.ndarray, meaning: str) -> None:
        if wrong.any():
            self._faults.append((column, wrong, meaning))


def _group(ids: pd.Series, kept: np.ndarray | None) -> dict[str, np.ndarray]:
    """The kept rows of each id, in order of first appearance. Rows without an id go under ""."""
    ids = ids if kept is None else ids.iloc[kept]
    codes, distinct = pd.factorize(ids.astype("string").fillna("").str.strip())
    order = np.argsort(codes, kind="stable")
    order = order if kept is None else kept[order]
    return dict(zip(distinct, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True))


def _with_defaults(options: ReadOptions, table: Table, remarks: Remarks) -> ReadOptions:
    """A mission's errors go with its usual flux, so both are taken only if neither is named."""
    defaults: dict[str, Any] = (
        {} if options.time or not table.defaults else {"time": table.defaults["time"]}
    )
    if table.defaults and options.column is None:
        defaults["column"] = table.defaults["column"]
        if options.yerr is None and options.transform is None and "yerr" in table.defaults:
            defaults["yerr"] = table.defaults["yerr"]
    if not defaults:
        return options
    flags = " ".join(f"--{name} {value}" for name, value in defaults.items())
    remarks.notes.append(f"The file is a Kepler or TESS light curve, and is read with {flags}.")
    return replace(options, **defaults)


def _check_enough_left(values: np.ndarray, remarks: Remarks) -> None:
    """Where codes or limits leave too few values, the error says so."""
    causes = [f.message for f in remarks.findings if f.code in ("missing_code", "limits_left_out")]
    if not causes:
        return
    try:
        limits.check_enough(int(np.count_nonzero(~np.isnan(values))))
    except InputError as error:
        raise InputError(" ".join([str(error), *causes])) from None
