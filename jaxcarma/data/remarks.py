"""What the reader has to tell the user, as notes and findings."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from jaxcarma.errors import Finding

# Control characters, and the marks that reverse the direction of text.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


@dataclass
class Remarks:
    """Notes say what was decided. Findings say what may be wrong, and what to do."""

    notes: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    used: set[str] = field(default_factory=set)  # the options that had something to act on

    def copy(self) -> "Remarks":
        return Remarks(list(self.notes), list(self.findings), set(self.used))

    def warn(self, code: str, message: str, **values: Any) -> None:
        """Add a finding. `codes.CODES` lists the codes, and JSON must be able to hold `values`."""
        self.findings.append(Finding(code, message, values))


def counted(count: int, noun: str) -> str:
    """'1 row', '1,200 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: object) -> str:
    """A user's text, with the characters that a terminal would obey written as escapes."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], str(text))


def quoted(text: object, most: int = 60) -> str:
    """A user's text for a message: cut short, with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= most else text[:most] + "...")


def listed(names: Iterable[object], most: int = 20) -> str:
    """The first few of a user's names, quoted."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(quoted(name) for name in names[:most]) + more
