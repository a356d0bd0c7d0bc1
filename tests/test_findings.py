"""Programs match a finding's code, so codes are documented and never change."""

import re
from pathlib import Path

from jaxcarma.data.codes import CODES
from jaxcarma.report import migration
from jaxcarma.report.findings import WORDS

ROOT = Path(__file__).parents[1]


def test_every_code_is_documented_once_and_is_raised():
    page = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8").partition("## Errors")[0]
    documented = re.findall(r"`(\w+)`", "".join(re.findall(r"^\|[^|]*", page, re.MULTILINE)))
    assert sorted(documented) == sorted(WORDS) and not WORDS.keys() & CODES.keys()
    files = [
        p for p in (ROOT / "jaxcarma").rglob("*.py") if p.stem not in ("findings", "migration")
    ]
    source = "".join(path.read_text("utf-8") for path in files)
    assert [code for code in WORDS if f'"{code}"' not in source] == []


def test_the_codes_of_format_1_still_exist():
    assert set(migration._FORMAT_1_WORDS.values()) <= WORDS.keys()
