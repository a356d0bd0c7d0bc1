"""Numbers that stand for a missing value, such as -999, told by how they lie among the rest."""

import re
from typing import NamedTuple

import numpy as np

# These need no repeat to count as a code. Other digits only make a repeated value likelier one.
_CLASSIC = re.compile(r"-?(99\.9+|999+(\.9+)?)|-99|-32768|-32767|32767")
_ONE_DIGIT = re.compile(r"-?([1-9])\1+|-?99+\d|65535")
_SUSPECTS = 6  # distinct values at either end
_SAMPLE = 5_000
_PIECE = 2**17


class Code(NamedTuple):
    """A value that is, or if not `certain` may be, a code."""

    value: float
    rows: int
    certain: bool


def find_codes(values: np.ndarray) -> list[Code]:
    """The exact values that stand apart from the others. `values` are in the rows' order."""
    distinct, counts = _distinct(values)
    ends = np.unique(np.r_[:_SUSPECTS, -_SUSPECTS:0] % max(len(distinct), 1))[: len(distinct)]
    suspects = [i for i in ends if counts[i] > 1 or _is_classic(distinct[i])]
    # Codes hide one another, so all suspects are set aside, and return from the middle outwards.
    while suspects:
        rest = np.delete(distinct, suspects)
        if len(rest) < 2:
            middle = distinct[np.abs(distinct).argmin()] if len(rest) == 0 else rest[0]
            suspects.remove(min(suspects, key=lambda i: abs(distinct[i] - middle)))
            continue
        verdicts = {i: _verdict(distinct, counts, i, rest) for i in suspects}
        if ordinary := [i for i in suspects if verdicts[i] is None]:
            suspects = [i for i in suspects if i not in ordinary]
            continue
        if len(rest) < 5 and len(suspects) > 1:
            suspects.remove(min(suspects, key=lambda i: np.abs(rest - distinct[i]).min()))
            continue
        return [_confirmed(values, float(distinct[i]), bool(verdicts[i]), rest) for i in suspects]
    return []


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The finite values and their counts. Of a long series, all of both tails and a sample."""
    if len(values) <= _SAMPLE:
        return np.unique(values[np.isfinite(values)], return_counts=True)
    # A regular stride could fall in step with the codes.
    sample = values[np.unique(np.random.default_rng(0).integers(len(values), size=_SAMPLE))]
    seen = np.unique(sample[np.isfinite(sample)])
    low, high = seen[[_SUSPECTS, -1 - _SUSPECTS]] if len(seen) > 4 * _SUSPECTS else (np.inf, 0.0)
    parts = [np.unique(sample[(sample >= low) & (sample <= high)], return_counts=True)]
    # In pieces, so that a long series is never copied.
    for start in range(0, len(values), _PIECE):
        piece = values[start : start + _PIECE]
        tails = piece[(piece < low) | (piece > high)]
        parts.append(np.unique(tails[np.isfinite(tails)], return_counts=True))
    found, counts = map(np.concatenate, zip(*parts, strict=True))
    distinct, places = np.unique(found, return_inverse=True)
    return distinct, np.bincount(places, counts).astype(np.int64)


def _is_classic(value: float) -> bool:
    return abs(value) > 1e19 or _CLASSIC.fullmatch(f"{value:.7g}") is not None


def _is_spelled_as_code(value: float) -> bool:
    digits = f"{value:.7g}".replace(".", "")
    return _is_classic(value) or _ONE_DIGIT.fullmatch(digits) is not None


def _verdict(distinct: np.ndarray, counts: np.ndarray, i: int, rest: np.ndarray) -> bool | None:
    """True for a code, False where it is unclear, and None for an ordinary value."""
    value, count = float(distinct[i]), int(counts[i])
    low, high = float(rest[0]), float(rest[-1])
    gap, span = float(np.abs(rest - value).min()), high - low
    # One real spike must not hide a code.
    trim = 0 if len(rest) < 20 else max(2, len(rest) // 100)
    core = float(rest[-1 - trim] - rest[trim])
    only_negative = value < 0 <= low

    # Fill values such as 1e20 and netCDF's 9.97e36 are told by their size alone.
    if abs(value) > 1e19 and abs(value) > 1e6 * max(-low, high):
        return True
    if abs(value) <= 1e19 and _is_classic(value) and (gap > span or only_negative):
        return True
    if count == 1:
        return None
    spelled = _is_spelled_as_code(value)
    if len(rest) < 5:
        # A few levels say little of what is far.
        return spelled if gap > 10 * span and counts[np.isin(distinct, rest)].sum() > 4 else None
    if spelled and (gap > span or gap > 5 * core):
        return True
    # Zeros and the extremes of a long tail are often real, so they must lie further off.
    far = 10 if value == 0 or span > 2 * core else 1 if only_negative else 3
    if gap > far * span:
        return True
    if gap > span or gap > 10 * core:
        return False
    if value == 0 or count < 3 or len(rest) < 10:
        return None
    # A floor or a cap is approached by other values. A code has an empty stretch beside it.
    step = float(np.median(np.diff(rest)))
    if gap > 0.25 * span and gap > 5 * step:
        return False
    heaped = count > 3 * max(counts[i + 1 : i + 4], default=0) and count >= 5
    return False if only_negative and heaped and gap > 1.5 * step else None


def _confirmed(values: np.ndarray, value: float, certain: bool, rest: np.ndarray) -> Code:
    """A series that climbs to the value before it gets there has probably met a real cap."""
    coded = values == value
    rows = int(np.count_nonzero(coded))
    beyond_reach = np.abs(rest - value).min() > 100 * (rest[-1] - rest[0])
    if certain and rows > 1 and not beyond_reach:
        ordinary = (values >= rest[0]) & (values <= rest[-1]) & ~coded
        beside = np.append(coded[1:], False) | np.append(False, coded[:-1])
        beside = values[beside & ordinary]
        # The cap's own neighbours, such as -999.99 beside -1000, are no codes either.
        twin = (np.abs(values - value) < 1e-4 * abs(value)) & ~coded
        if twin.any() and not all(map(_is_spelled_as_code, [value, values[twin][0]])):
            certain = False
        elif len(beside) > 1 and not _is_spelled_as_code(value):
            sign = np.sign(value - rest[0])
            certain = np.mean(sign * values[ordinary] < sign * np.median(beside)) < 0.9
    return Code(value, rows, bool(certain))
