"""A posterior as plain text, as HTML and as JSON."""

from __future__ import annotations

import dataclasses
import html
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcarma.data import Series
from jaxcarma.data.seasons import clock_of
from jaxcarma.process.fitted_drivers import family_of
from jaxcarma.report import components
from jaxcarma.report.diagnostics import COLUMNS, Table
from jaxcarma.report.result import Result

_WIDTH = 100
_DRIVERS = {
    "brownian": "Brownian",
    "nig": "normal inverse Gaussian",
    "jumps": "Brownian with jumps",
}


def _number(value: float, sd: float) -> str:
    """With the digits that its standard deviation makes meaningful."""
    digits = 2 + math.ceil(math.log10(abs(value) / sd)) if 0 < sd < abs(value) < math.inf else 2
    return f"{value:.{min(max(digits, 3), 12)}g}"


def parameter_rows(table: Table) -> list[list[str]]:
    rows = [["", *COLUMNS[:-2], "ESS", "R-hat"]]
    for name, row in table.items():
        numbers = [_number(row[column], row["sd"]) for column in COLUMNS[:-2]]
        rows.append([name, *numbers, f"{row['ess']:.0f}", f"{row['rhat']:.3f}"])
    return rows


def aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    return "\n".join(line.rstrip() for line in lines)


def _interval(middle: float, low: float, high: float, unit: str = "") -> str:
    sd = (min(high, 2 * middle) - low if low > 0 else high - low) / 4

    def spelt(value: float) -> str:
        text = _number(value, sd)
        return f"{float(text):,.0f}" if "e+" in text and value < 1e9 else text

    return f"{spelt(middle)}{unit} ({spelt(low)} to {spelt(high)})"


def _duration(series: Series, levels: Sequence[float], size: float | None = None) -> str:
    """A median and an interval, in the unit that suits ``size``: by default, the median."""
    factor, word = series.natural_unit(levels[0] if size is None else size)
    middle, low, high = (factor * x for x in levels)
    plural = _interval(middle, low, high).partition(" ")[0] != "1"
    return _interval(middle, low, high, f" {word}{'s' * plural}" if series.unit else "")


def _scale_rows(post: Result) -> list[list[str]]:
    def duration(row: dict[str, float], what: str) -> str:
        levels = [row[what + end] for end in ("", "_low", "_high")]
        return "none" if math.isinf(row[what]) else _duration(post.series, levels)

    header = ["root", "time scale (95%)", "period (95%)"]
    rows = enumerate(post._scales, 1)
    return [header] + [[str(k), duration(r, "time_scale"), duration(r, "period")] for k, r in rows]


def _process_sd(post: Result) -> str:
    middle, low, high = post._process_sd.values()
    return _interval(middle, low, high)


def _band_rows(post: Any) -> list[list[str]]:
    rows = [["band", "values", "process sd (95%)", *["lag (95%)"] * ("lag" in post.draws)]]
    for b, (label, one) in enumerate(post._each_band.items()):
        rows.append([str(label), f"{one.series.n:,}", _process_sd(one)])
        if "lag" in post.draws:
            levels = np.quantile(post.draws["lag"][..., b], [0.5, 0.025, 0.975]).tolist()
            size = max(map(abs, levels))
            rows[-1].append(_duration(one.series, levels, size) if size else "reference")
    return rows


def _of_each(each: dict[Any, Result], rows_of: Callable[[Result], list]) -> list[list[str]]:
    """Their tables as one, with a first column for the band if there are labels."""
    tables = {label: rows_of(one) for label, one in each.items()}
    if None in tables or not (first := max(tables.values(), key=len)):
        return tables.get(None, [])
    return [["band", *first[0]], *([str(k), *row] for k, x in tables.items() for row in x[1:])]


def _season_rows(post: Result) -> list[list[str]]:
    clocks = {one.label: clock_of(post.series, one) for one in post._terms.seasons}
    rows = [
        [row["season"], str(row["harmonic"]), clocks[row["season"]].duration(row["period"], 4)]
        + [
            _interval(*(row[x + end] for end in ("", "_low", "_high")))
            for x in ("amplitude", "phase")
        ]
        for row in components.harmonics(post)
    ]
    return rows and [
        ["season", "harmonic", "period", "amplitude (95%)", "phase, radians (95%)"],
        *rows,
    ]


def regression_lines(post: Result) -> list[str]:
    found = ["auto", 1] in (post.settings.get("seasons") or ())
    lines = [f"With {post._terms.describe()}."] * bool(post._terms.names)
    outcome = "those are what it took" if post._terms.seasons else "none was found"
    return lines + [f"The series was searched for seasons, and {outcome}."] * found


def _parts(post: Result) -> list[Any]:
    """What follows the heading: tables, as lists of rows, and lines of text."""
    sd = None if post.bands else f"Process sd (95%): {_process_sd(post)}"
    seasons, scales = (
        _of_each(post._each_band, _season_rows),
        _of_each(post._each_process, _scale_rows),
    )
    return [x for x in (parameter_rows(post._table), seasons, sd or _band_rows(post), scales) if x]


def widening(ratios: dict[str, float]) -> str:
    name = max(ratios, key=ratios.__getitem__, default="")
    most = f", most for {name} (by a factor of {ratios[name]:.2f})" if name else ""
    return f"The data reject a Brownian driver, so calibration has widened the intervals{most}."


def _law_lines(post: Result) -> list[str]:
    law = _DRIVERS[family_of(post.draws)] + ", with a moving volatility" * (
        "volatility_share" in post.draws
    )
    return [f"The driver is {law}; the likelihood is from a Gaussian-sum filter."] * post._has_law


def _heading(post: Any) -> list[str]:
    chains, draws = post.draws["sigma2"].shape[:2]
    states = [", calibrated"] * post.calibrated + [", INCOMPLETE"] * (not post.complete)
    if added := post._since_fit.get("count"):
        states.append(f", from before the last {added:,} values")
    kind = f"{post.coupling.capitalize()} CARMA" if post.bands else "CARMA"
    relative = post.draws.keys() & {"gain", "lag"}
    return [
        f"{kind}({post.order[0]},{post.order[1]}) for {post.series.describe()}",
        *([f"The reference band is {post.reference}."] if relative else []),
        *regression_lines(post),
        *_law_lines(post),
        f"Method: {post.method}, because {post.reason}.",
        f"{chains} chain{'s' * (chains > 1)} of {draws:,} draws{''.join(states)}",
    ]


def as_text(post: Result, warnings: bool = True) -> str:
    parts = [x if isinstance(x, str) else aligned(x) for x in _parts(post)]
    parts = ["\n".join(_heading(post)), *parts, textwrap.fill(post.verdict, _WIDTH)]
    shown = [w for w in post.warnings if warnings and w not in post.verdict]
    return "\n\n".join(parts + [textwrap.fill(f"Warning: {w}", _WIDTH) for w in shown])


def html_table(rows: list[list[str]]) -> str:
    def line(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

    return f"<table>{line(rows[0], 'th')}{''.join(line(row, 'td') for row in rows[1:])}</table>"


def as_html(post: Result) -> str:
    title, *rest = map(html.escape, _heading(post))
    parts = [f"<p><b>{title}</b><br>{'<br>'.join(rest)}</p>"]
    parts += [f"<p>{x}</p>" if isinstance(x, str) else html_table(x) for x in _parts(post)]
    parts += [f"<p>{html.escape(post.verdict)}</p>"]
    parts += [
        f"<p><b>Warning:</b> {html.escape(w)}</p>" for w in post.warnings if w not in post.verdict
    ]
    # These classes keep MathJax from reading a column name with dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def finite(value: Any) -> Any:
    """JSON has no infinity or NaN: they become null."""
    if isinstance(value, dict):
        return {key: finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(post: Result) -> dict[str, Any]:
    names = (
        "method",
        "reason",
        "order",
        "calibrated",
        "complete",
        "verdict",
        "warnings",
        "seconds",
    )
    series = {"n": post.series.n, "delta": post.series.delta, "unit": post.series.unit}
    tables: dict[str, Any] = {"parameters": post._table, "bands": post.bands}
    tables["time_scales"] = post._by_band(post._each_process, lambda one: one._scales)
    sds = post._by_band(post._each_band, lambda one: [one._process_sd])
    tables["process_sd"] = sds if post.bands else sds[0]
    tables |= {name: getattr(post, name) for name in ("coupling", "reference") if post.bands}
    tables["driver"] = family_of(post.draws)
    tables["coefficient_names"] = post.coefficient_names
    tables["seasons"] = post._by_band(post._each_band, components.harmonics)
    tables["findings"] = [dataclasses.asdict(finding) for finding in post.findings]
    return finite({name: getattr(post, name) for name in names} | series | tables)
