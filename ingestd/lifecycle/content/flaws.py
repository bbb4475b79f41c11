"""What only a full read sees. A file's flaws are findings about its bytes, and last as long as those may.

Neither a touch nor a quick check clears them: the next full read decides, and is called for at once.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable

from ingestd.findings import ERROR, Finding, beyond, condensed, usual_severity
from ingestd.lifecycle.facts import Basis, Copy, File
from ingestd.model import Reading, Role
from ingestd.text import storable

_UNDECODED = "codec_unavailable"  # which is about the host that read the file, and not about its bytes


def of(files: Iterable[File]) -> tuple[Finding, ...]:
    return condensed(flaw for file in files for flaw in file.flaws or ())


def faults(file: File) -> list[Finding]:
    return [flaw for flaw in file.flaws or () if flaw.code != _UNDECODED]


def as_stored(finding: Finding) -> Finding:
    return finding._replace(path=storable(finding.path), message=storable(finding.message))


def others(copy: Copy) -> list[Finding]:
    """Its findings, less those that are flaws."""
    flaws = set(of(copy.files))
    return [item for item in copy.findings if item not in flaws]


def found(copy: Copy, readings: Iterable[Reading]) -> Copy:
    """These files have been examined. Till the next verdict, the findings are about other bytes, and stay."""
    rest = others(copy) if copy.is_judged else []
    by_path = {item.stat.path: item for item in readings if item.sha256}

    def examined(file: File, reading: Reading) -> File:
        is_known = file.flaws is not None and reading.sha256 == (file.found_sha256 or file.sha256)
        if is_known and any(item.code == _UNDECODED for item in reading.flaws):
            return file  # a host that lacks the codec cannot overrule one that has it
        return file._replace(flaws=beyond(rest, map(as_stored, reading.flaws)) if reading.flaws else ())

    files = tuple(examined(file, by_path[file.path]) if file.path in by_path else file for file in copy.files)
    after = copy._replace(files=files, findings=(*rest, *of(files)) if copy.is_judged else copy.findings)
    # A wipe explains the files that are absent, and not damage to those that are left.
    is_damaged = copy.is_being_wiped and not set(after.problems) <= set(copy.problems)
    return after.with_(excuse=None) if is_damaged else after


def beside(copy: Copy, quick: Collection[Finding]) -> Copy:
    """What a quick check has now seen too is no longer a flaw."""
    files = (file._replace(flaws=beyond(quick, file.flaws)) if file.flaws else file for file in copy.files)
    return copy._replace(files=tuple(files))


def undecodable(copy: Copy) -> frozenset[str]:
    """The files that no conversion could read. In a whole experiment, none of them is primary data."""
    fatal = (file for file in copy.files for flaw in file.flaws or () if usual_severity(flaw.code) is ERROR)
    return frozenset(file.path for file in fatal)


def basis(copy: Copy) -> Basis:
    read = all(file.verified_at and file.flaws is not None for file in copy.content)
    decoded = all(item.code != _UNDECODED for item in copy.findings)
    return Basis.EVERY_BYTE if copy.content and read and decoded else Basis.STRUCTURE


def settled(copy: Copy) -> list[File]:
    """The images of a growing run to read now: the new ones, and those touched since their early read."""
    if copy.is_judged:
        return []
    checksummed = {item.path for item in copy.checksums}
    troubled = {(trouble.path, trouble.stamp) for trouble in copy.run.troubles} if copy.run else set()
    return [
        file
        for file in copy.files
        if file.role is Role.IMAGE and not file.verified_at
        if file.path not in checksummed
        or (file.is_early and (storable(file.path), file.stat.stamp) not in troubled)
    ]


def await_a_read(copy: Copy) -> bool:
    """Whether some flaw may have been mended."""
    return any(file.flaws and not file.verified_at for file in copy.files)


def taken_up(copy: Copy) -> Copy:
    return copy if copy.is_judged else copy.with_(read_soon=False)


def suspected(copy: Copy, paths: Collection[str]) -> Copy:
    """Something else has failed to read these files. A full read will say why, and in which."""
    files = (
        file._replace(flaws=None) if file.path in paths and not file.flaws else file for file in copy.files
    )
    return copy._replace(files=tuple(files)).with_(read_soon=True, basis=Basis.STRUCTURE)
