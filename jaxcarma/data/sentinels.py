"""Numbers that stand for a missing value, such as -999, told by how they lie among the rest."""

import re
from typing import NamedTuple

import numpy as np

from jaxcarma.data.ranks import median

# These need no repeat to count as a code. Other digits only make a repeated value likelier one.
_CLASSIC = re.compile(r"-?(99\.9+|999+(\.9+)?)|-99|-32768|-32767|32767")
_ONE_DIGIT = re.compile(r"-?([1-9])\1+|-?99+\d|65535")
_SUSPECTS = 6  # distinct values at either end
_SAMPLE = 2_000
_PIECE = 2**16


class Code(NamedTuple):
    """A value that is, or if not `certain` may be, a code."""

    value: float
    rows: int
    certain: bool


def find_codes(values: np.ndarray) -> list[Code]:
    """The exact values that stand apart from the others. `values` are in the rows' order."""
    distinct, counts = _distinct(values)
    suspects = _suspects(distinct, counts)
    # Codes hide one another, so all suspects are set aside, and return from the middle outwards.
    while suspects:
        rest = np.delete(distinct, suspects)
        nearest = min(
            suspects, key=lambda i: np.abs(distinct[i] - (rest if len(rest) else 0)).min()
        )
        if len(rest) < 2:
            suspects.remove(nearest)
            continue
        verdicts = {i: _verdict(distinct, counts, i, rest) for i in suspects}
        ordinary = [i for i in suspects if verdicts[i] is None]
        # Among a few levels, each that returns changes what is far.
        unsure = len(rest) < 5 and len(suspects) > 1 and not verdicts[nearest]
        if unsure or (len(rest) < 20 and nearest in ordinary):
            ordinary = [nearest]
        if not ordinary:
            found = (_in_time(values, float(distinct[i]), verdicts[i], rest) for i in suspects)
            return [code for code in found if code]
        suspects = [i for i in suspects if i not in ordinary]
    return []


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The finite values and their counts.

    Of a long series: a sample and all of both tails, or nothing if the tails are short.
    """
    if len(values) <= 10 * _SAMPLE:
        return np.unique(values[np.isfinite(values)], return_counts=True)
    # A regular stride could fall in step with the codes; multiples of the golden ratio cannot.
    sample = values[(np.arange(_SAMPLE) * 0.6180339887 % 1 * len(values)).astype(np.int64)]
    seen = np.unique(sample[np.isfinite(sample)])
    low, high = seen[[_SUSPECTS, -1 - _SUSPECTS]] if len(seen) > 4 * _SUSPECTS else (np.inf, 0.0)
    least, most, near = np.fmin.reduce(values), np.fmax.reduce(values), 0.6 * (high - low)
    if low - near < least and most < high + near and not least <= 0 <= low:
        return seen[:0], np.zeros(0, np.int64)
    parts = [np.unique(sample[(sample >= low) & (sample <= high)], return_counts=True)]
    # In pieces, so that a long series is never copied.
    for start in range(0, len(values), _PIECE):
        piece = values[start : start + _PIECE]
        tails = piece[(piece < low) | (piece > high)]
        parts.append(np.unique(tails[np.isfinite(tails)], return_counts=True))
    found, counts = map(np.concatenate, zip(*parts, strict=True))
    distinct, places = np.unique(found, return_inverse=True)
    return distinct, np.bincount(places, counts).astype(np.int64)


def _suspects(distinct: np.ndarray, counts: np.ndarray) -> list[int]:
    """The places of the outermost values that repeat, are usual codes or lie very far off."""
    size = len(distinct)
    if size <= 4 * _SUSPECTS:
        ends = [i for i in range(size) if min(i, size - 1 - i) < _SUSPECTS]
    else:
        low, high = distinct[: _SUSPECTS + 1].tolist(), distinct[-1 - _SUSPECTS :].tolist()
        # Most series end here: nothing lies beyond a gap of any size.
        trim = max(_SUSPECTS, size // 100)
        near = float(distinct[-1 - trim] - distinct[trim]) / 4
        ends = [i for i in range(_SUSPECTS) if low[-1] - low[i] > near or low[i] <= 0 <= low[-1]]
        ends += [size - i for i in range(_SUSPECTS, 0, -1) if high[-i] - high[0] > near]
    return [
        i
        for i in ends
        if counts[i] > 1 or _is_classic(float(distinct[i])) or _is_far_alone(distinct, i)
    ]


def _is_far_alone(distinct: np.ndarray, i: int) -> bool:
    """Whether one row lies so far off that it alone would set the variance."""
    if len(distinct) < 20 or 0 < i < len(distinct) - 1:
        return False
    value, nearest, farthest = distinct[[0, 1, -1] if i == 0 else [-1, -2, 0]].tolist()
    spans = 3 if value == 0 or _is_spelled_as_code(value) else 20
    return abs(value - nearest) > spans * abs(nearest - farthest)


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
        return False if _is_far_alone(distinct, i) else None
    spelled = _is_spelled_as_code(value)
    if len(rest) < 5:
        # A few levels say little of what is far.
        return spelled if gap > 10 * span and counts[np.isin(distinct, rest)].sum() > 4 else None
    step = median(rest[1:] - rest[:-1])
    long_tail = span > 2 * core
    if spelled and gap > 8 * step and gap > min(span if long_tail else 0.6 * span, 5 * core):
        return True
    # Zeros and the extremes of a long tail are often real, so they must lie further off.
    far = 10 if value == 0 or long_tail else 1 if only_negative else 2
    if gap > max(far * span, 20 * step):
        return True
    if gap > span or gap > 10 * core:
        return False
    # A floor or a cap is approached by other values. A code has an empty stretch beside it.
    if only_negative and gap > 5 * step and value == round(value):
        return False
    if count < 3 or len(rest) < 10:
        return None
    if gap > (0.05 if value == 0 else 0.25) * span and gap > 5 * step:
        return False
    heaped = count > 3 * max(counts[i + 1 : i + 4], default=0) and count >= 5
    return False if only_negative and heaped and gap > 1.5 * step else None


def _in_time(
    values: np.ndarray, value: float, certain: bool | None, rest: np.ndarray
) -> Code | None:
    """A code comes whatever the series is doing. A floor or cap is met when it is extreme."""
    coded = values == value
    rows = int(np.count_nonzero(coded))
    gap = float(np.abs(rest - value).min())
    runs = int(coded[0]) + int(np.count_nonzero(coded[1:] & ~coded[:-1]))
    # Long and frequent spells of zero may be a machine that is switched off.
    share = rows / len(values)
    if value == 0 and share > 0.1 and runs < rows * (1 - share) / 2:
        certain = False
    if rows == 1 or gap > 100 * (rest[-1] - rest[0]):
        return Code(value, rows, bool(certain))
    # A cap's own neighbours, such as -999.99 beside -1000, are no codes either.
    twins = values[(np.abs(values - value) < 1e-4 * abs(value)) & ~coded]
    if len(twins) and not all(map(_is_spelled_as_code, [value, twins[0]])):
        return Code(value, rows, False)
    if _is_spelled_as_code(value):
        return Code(value, rows, bool(certain))

    ordinary = (values >= rest[0]) & (values <= rest[-1]) & ~coded
    steps = np.abs(np.diff(values[ordinary]))
    if runs == 1 and not value < 0 <= rest[0]:
        # One stretch is one event, and in a series that holds each value for a while, one value.
        return None if value != 0 and median(steps) == 0 else Code(value, rows, False)
    beside = values[(np.append(coded[1:], False) | np.append(False, coded[:-1])) & ordinary]
    if len(beside) > 1:
        if value == 0 and gap < rest[-1] - rest[0] and abs(median(beside)) < 5 * steps.mean():
            return None  # Dry days and calm hours are no further off than any other step.
        sign = np.sign(value - rest[0])
        if np.mean(sign * values[ordinary] < sign * median(beside)) >= 0.9:
            certain = False
    return Code(value, rows, bool(certain))
