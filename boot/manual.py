"""What docs/deploy.md tells its reader to type."""

import re
from pathlib import Path

TOP = Path(__file__).resolve().parents[1]
_PAGE = (TOP / "docs/deploy.md").read_text()


def blocks(heading, language=""):
    sections = dict(section.split("\n", 1) for section in _PAGE.split("\n## ")[1:])
    found = re.findall(r"(?ms)^```(\w*)\n(.*?)^```$", sections[heading])
    return [text for marked, text in found if marked == language]


def commands(heading):
    return "".join(blocks(heading, "sh")).splitlines()


def packages():
    return " ".join(re.findall(r"(?m)^apt-get install (.+)", _PAGE)).split()
