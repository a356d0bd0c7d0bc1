"""The package's own exception, its warning, and the findings behind the warnings."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any


class InputError(ValueError):
    """A series, file, model or setting that cannot be used. The message names the cause."""


@dataclass(frozen=True)
class Finding:
    """A reason to doubt a result. docs/troubleshooting.md lists the codes.

    Attributes:
        code: A stable name for its kind, such as "low_ess". Programs should match this.
        message: What may be wrong and what to do, in words that may change between releases.
        values: The numbers and names in the message, as plain values that JSON can hold.
    """

    code: str
    message: str
    values: dict[str, Any] = field(default_factory=dict, hash=False)


class JaxcarmaWarning(UserWarning):
    """A result that may not be trustworthy. The message says what to do.

    ``code`` and ``values`` are those of its `Finding`.
    """

    code: str = ""
    values: dict[str, Any]


def warn_of(findings: Iterable[Finding], stacklevel: int = 3) -> None:
    """Raise each as a warning, by default at the line that called the caller."""
    for finding in findings:
        warning = JaxcarmaWarning(finding.message)
        warning.code, warning.values = finding.code, finding.values
        warnings.warn(warning, stacklevel=stacklevel)
