"""Writing every case, with labels that lie outside the watched folder."""

import json
import os
import re
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

from benchmarks.accuracy import damaged_bytes, damaged_contents, honest_folders, honest_pixels
from benchmarks.accuracy.case import Case, Group

KINDS = [*damaged_bytes.KINDS, *damaged_contents.KINDS, *honest_pixels.KINDS, *honest_folders.KINDS]
# Another seed gives cases that the rules were not tuned on.
SEED = int(os.environ.get("INGESTD_BENCH_SEED", "0"))
_JUDGES = ("table", "verdicts")


class Label(NamedTuple):
    folder: str
    group: Group
    format: str
    kind: str
    detail: str


def _write(top):
    labels = []
    for kind in KINDS:
        for index in range(kind.count):
            serial = len(labels) + 1
            folder = top / "cases" / re.sub(r"\W+", "-", f"{serial:03} {kind.format} {kind.name}")
            folder.mkdir(parents=True)
            done = kind.write(Case(folder, serial, kind, index, SEED))
            detail = done if isinstance(done, str) else ""
            labels.append(Label(folder.name, kind.group, kind.format, kind.name, detail))
    (top / "labels.json").write_text(json.dumps([label._asdict() for label in labels], indent=1))


def corpus(bench):
    """The folder of cases, and their labels."""
    # Named after the recipes, so that a kept input cannot outlive a change to them.
    recipes = sorted(path for path in Path(__file__).parent.glob("*.py") if path.stem not in _JUDGES)
    top = bench.input(f"accuracy-{SEED}-{crc32(b''.join(map(Path.read_bytes, recipes))):08x}", _write)
    labels = json.loads((top / "labels.json").read_text())
    return (top / "cases").resolve(), [Label(**label | {"group": Group(label["group"])}) for label in labels]
