"""A posterior as plain text, as HTML and as JSON."""

from __future__ import annotations

import dataclasses
import html
import math
import textwrap
from typing import Any

from jaxcarma.data.seasons import clock_of
from jaxcarma.report import components
from jaxcarma.report.diagnostics import COLUMNS, Table
from jaxcarma.report.result import Result

_WIDTH = 100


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
    sd = (min(high, 2 * middle) - low) / 4

    def spelt(value: float) -> str:
        text = _number(value, sd)
        return f"{float(text):,.0f}" if "e+" in text and value < 1e9 else text

    return f"{spelt(middle)}{unit} ({spelt(low)} to {spelt(high)})"


def _scale_rows(post: Result) -> list[list[str]]:
    def duration(row: dict[str, float], what: str) -> str:
        if math.isinf(row[what]):
            return "none"
        factor, word = post.series.natural_unit(row[what])
        middle, low, high = (factor * row[what + end] for end in ("", "_low", "_high"))
        plural = _interval(middle, low, high).partition(" ")[0] != "1"
        return _interval(middle, low, high, f" {word}{'s' * plural}" if post.series.unit else "")

    header = ["root", "time scale (95%)", "period (95%)"]
    rows = enumerate(post._scales, 1)
    return [header] + [[str(k), duration(r, "time_scale"), duration(r, "period")] for k, r in rows]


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


def _process_sd(post: Result) -> str:
    middle, low, high = post._process_sd.values()
    return f"Process sd (95%): {_interval(middle, low, high)}"


def _heading(post: Result) -> list[str]:
    chains, draws = post.draws["sigma2"].shape
    states = [", calibrated"] * post.calibrated + [", INCOMPLETE"] * (not post.complete)
    if added := post._since_fit.get("count"):
        states.append(f", from before the last {added:,} values")
    return [
        f"CARMA({post.order[0]},{post.order[1]}) for {post.series.describe()}",
        *regression_lines(post),
        f"Method: {post.method}, because {post.reason}.",
        f"{chains} chain{'s' * (chains > 1)} of {draws:,} draws{''.join(states)}",
    ]


def as_text(post: Result, warnings: bool = True) -> str:
    parts = ["\n".join(_heading(post)), aligned(parameter_rows(post._table))]
    parts += [aligned(rows) for rows in [_season_rows(post)] if rows]
    parts += [_process_sd(post), aligned(_scale_rows(post)), textwrap.fill(post.verdict, _WIDTH)]
    shown = [w for w in post.warnings if warnings and w not in post.verdict]
    return "\n\n".join(parts + [textwrap.fill(f"Warning: {w}", _WIDTH) for w in shown])


def html_table(rows: list[list[str]]) -> str:
    def line(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

    return f"<table>{line(rows[0], 'th')}{''.join(line(row, 'td') for row in rows[1:])}</table>"


def as_html(post: Result) -> str:
    title, *rest = map(html.escape, _heading(post))
    parts = [f"<p><b>{title}</b><br>{'<br>'.join(rest)}</p>"]
    parts += [
        html_table(rows) for rows in (parameter_rows(post._table), _season_rows(post)) if rows
    ]
    parts += [f"<p>{_process_sd(post)}</p>"]
    parts += [html_table(_scale_rows(post)), f"<p>{html.escape(post.verdict)}</p>"]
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
    tables: dict[str, Any] = {"parameters": post._table, "time_scales": post._scales}
    tables["process_sd"] = post._process_sd
    tables |= {"coefficient_names": post.coefficient_names, "seasons": components.harmonics(post)}
    tables["findings"] = [dataclasses.asdict(finding) for finding in post.findings]
    return finite({name: getattr(post, name) for name in names} | series | tables)
