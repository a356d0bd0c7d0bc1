"""Several series that are fitted together, on one clock."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxcarma.data.remarks import counted, listed, printable, quoted
from jaxcarma.data.series import Series
from jaxcarma.errors import Finding, InputError

MAX_BANDS = 16
Label = str | int | float


class Pooled(NamedTuple):
    """The observed values, one band after another."""

    times: np.ndarray
    values: np.ndarray
    yerr: np.ndarray
    band: np.ndarray


@dataclass(frozen=True, eq=False)
class BandSeries(Mapping):
    """A mapping from each band's label to its `Series`. Their model times can be compared."""

    labels: tuple[Label, ...]
    each: tuple[Series, ...]

    def __iter__(self) -> Iterator[Label]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, label: Any) -> Series:
        try:
            return self.each[self.index(label)]
        except InputError as error:
            raise KeyError(str(error)) from None

    def index(self, label: Any, name: str = "band") -> int:
        """A label and its text name the same band, because a flag can give only text."""
        texts = printable(label), f"column {label}"
        for place, own in enumerate(self.labels):
            if np.ndim(label) == 0 and (own == label or str(own) in texts):
                return place
        raise InputError(f"{name} is {quoted(label)}, but the bands are {listed(self.labels)}.")

    @property
    def n(self) -> int:
        return sum(one.n for one in self.each)

    @property
    def delta(self) -> float:
        """That of the most closely sampled band."""
        return min(one.delta for one in self.each)

    @property
    def unit(self) -> str:
        return self.each[0].unit

    @property
    def notes(self) -> tuple[str, ...]:
        notes = [
            note if all(note in other.notes for other in self.each) else of_band(label, note)
            for label, one in self.items()
            for note in one.notes
        ]
        return tuple(dict.fromkeys(notes))

    @property
    def findings(self) -> tuple[Finding, ...]:
        return tuple(of_each_band(self.labels, [one.findings for one in self.each]))

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(finding.message for finding in self.findings)

    def pooled(self) -> Pooled:
        parts = []
        for place, one in enumerate(self.each):
            offsets, values, yerr = one.observed()
            errors = np.zeros(one.n) if yerr is None else yerr
            parts.append((one.start + offsets, values, errors, np.full(one.n, place)))
        return Pooled(*map(np.concatenate, zip(*parts, strict=True)))

    def describe(self) -> str:
        counts = ", ".join(f"{label} ({one.n:,})" for label, one in self.items())
        errors = ", with measurement errors" * any(one.yerr is not None for one in self.each)
        return f"{self.n:,} values in {counted(len(self), 'band')}{errors}: {counts}"


def of_band(label: Label, message: str) -> str:
    return f"Band {quoted(label)}: {message}"


def of_each_band(labels: Sequence[Label], each: Sequence[Sequence[Finding]]) -> list[Finding]:
    """Each names its band, unless all the bands have it."""
    found: list[Finding] = []
    for label, findings in zip(labels, each, strict=True):
        for one in findings:
            named = Finding(one.code, of_band(label, one.message), one.values | {"band": label})
            kept = one if all(one in others for others in each) else named
            found += [kept] * (kept not in found)
    return found


@contextmanager
def naming(label: Label | None) -> Iterator[None]:
    """An error within says which band it is about, if that is known."""
    try:
        yield
    except InputError as error:
        if label is None:
            raise
        remedy = " Leave that band out." * ("too short" in str(error))
        raise InputError(of_band(label, str(error)) + remedy) from None


def plain_label(label: Any) -> Label:
    """One that JSON can hold."""
    label = label.item() if isinstance(label, np.generic) else label
    label = label.decode(errors="backslashreplace") if isinstance(label, bytes) else label
    return label if type(label) in (int, float) else printable(label)


def check_labels(labels: Sequence[Label]) -> None:
    if not 0 < len(labels) <= MAX_BANDS:
        raise InputError(
            f"There are {len(labels):,} bands, and the limit is {MAX_BANDS}. Choose some of them. "
            "To fit each series on its own, use fit_many or jaxcarma many."
            if labels
            else "There are no bands: y is empty."
        )
    texts = list(map(str, labels))
    if twice := [text for text in texts if texts.count(text) > 1]:
        raise InputError(f"Two bands are named {quoted(twice[0])}. Rename one.")
