"""What the reader has to tell the user, as notes and findings."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from jaxcarma.errors import Finding


@dataclass
class Remarks:
    """Notes say what was decided. Findings say what may be wrong, and what to do."""

    notes: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    def copy(self) -> "Remarks":
        return Remarks(list(self.notes), list(self.findings))

    def warn(self, code: str, message: str, **values: Any) -> None:
        """Add a finding. `codes.CODES` lists the codes, and JSON must be able to hold `values`."""
        self.findings.append(Finding(code, message, values))


def counted(count: int, noun: str) -> str:
    """'1 row', '1,200 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: object, most: int = 60) -> str:
    """A user's text for a message: cut short, with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= most else text[:most] + "...")


def listed(names: Iterable[object], most: int = 20) -> str:
    """The first few of a user's names, quoted."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(quoted(name) for name in names[:most]) + more
