"""What can be wrong with an experiment: stable codes, their weight, and what to do."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import NamedTuple

MAX_FINDINGS_PER_CODE = 100


class Severity(StrEnum):
    ERROR = "error"  # data is lost or unreadable
    WARNING = "warning"  # it may be
    NOTE = "note"  # off the spec, pixels unaffected


ERROR, WARNING, NOTE = Severity.ERROR, Severity.WARNING, Severity.NOTE
_ORDER = list(Severity)


class Code(NamedTuple):
    severity: Severity  # the usual one; a reader with more or less proof may choose another
    meaning: str
    advice: str
    unfinished: bool = False  # a copy in progress shows it too, so the verdict waits out the grace


# {source} is the whole copy where the catalogue knows one; see `Rescue`.
_RECOPY = "Copy the file again from {source}."
_RECOPY_ALL = "Copy the folder again from {source}. Keep files that were added or edited here."
_COMPARE = "Open it in the vendor's software. If it looks wrong, copy it again from {source}."
_NOTHING = "Nothing: the pixels are not affected."

CODES: dict[str, Code] = {
    # Any format
    "file_unreadable": Code(
        ERROR,
        "The system refused to read a file or folder.",
        "Check its permissions and the share. ingestd keeps trying.",
    ),
    "file_truncated": Code(ERROR, "The file ends before its contents do.", _RECOPY),
    "file_not_recognised": Code(ERROR, "The file does not start as its format must.", _RECOPY),
    "zero_filled": Code(
        WARNING,
        "Zeros lie where pixels should be, in the shape of a hole. An error where there is proof of loss.",
        "Unless that part is meant to be black, copy the file again from {source}.",
        unfinished=True,
    ),
    "pixels_undecodable": Code(ERROR, "Compressed pixels do not decode.", _RECOPY),
    "codec_unavailable": Code(
        NOTE,
        "The pixels use a codec that is not installed, so only their container was checked.",
        "Install the codec to convert the image or check it deeply.",
    ),
    "no_image": Code(
        ERROR,
        "There is no image. A note for a VISoR sample, which may be new.",
        _RECOPY_ALL,
        unfinished=True,
    ),
    "metadata_missing": Code(
        WARNING, "Metadata that the format calls for is absent.", _RECOPY_ALL, unfinished=True
    ),
    "metadata_invalid": Code(
        ERROR,
        "Metadata cannot be parsed. A warning where the image is usable without it.",
        _RECOPY,
        unfinished=True,
    ),
    "metadata_off_spec": Code(NOTE, "Metadata departs from the format's description.", _NOTHING),
    "text_encoding_guessed": Code(
        NOTE,
        "JSON is not Unicode, so its code page was guessed.",
        "If names look wrong, save the file as UTF-8.",
    ),
    "shape_mismatch": Code(
        WARNING,
        "The array's shape or type is not the one its metadata states. An error if it holds less.",
        _COMPARE,
    ),
    "symlink_not_followed": Code(
        WARNING,
        "Part of the experiment is a symbolic link to a folder, to nothing, or out of the root.",
        "Replace the link by the data, or by a bind mount.",
    ),
    "limit_exceeded": Code(
        ERROR,
        "A count or size lies far above any real use, so the rest was not read.",
        _COMPARE,
    ),
    "reader_crashed": Code(
        ERROR, "The reader died on this experiment.", f"{_COMPARE} Otherwise report it as a bug."
    ),
    "reader_timeout": Code(
        ERROR,
        "The reader made no progress for `watch.reader_timeout_seconds`.",
        "Check the share, then run `ingestd check` on the experiment.",
    ),
    "image_removed": Code(
        WARNING,
        "A raw image or its metadata was catalogued, is gone, and is kept nowhere else.",
        "Restore it from {source}. If it was removed on purpose, run `ingestd ack {id}`.",
    ),
    "copy_incomplete": Code(
        WARNING,
        "A copy on storage has stopped growing, and lacks raw images or metadata that its finished twin has.",
        "Copy the rest from {source}. If it was left out on purpose, run `ingestd ack {id}`.",
    ),
    "file_unfinished": Code(
        WARNING, "A copy left its temporary file, and never made the real one.", _RECOPY, unfinished=True
    ),
    "checksum_mismatch": Code(
        ERROR,
        "The bytes changed while the size and the metadata did not. A warning if the file is not content.",
        "Restore the file from {source}. Have the disk checked. "
        "If the new bytes are the right ones, run `ingestd accept {id}`.",
    ),
    "copies_differ": Code(
        WARNING,
        "Two copies of one acquisition have a file of one name and size, with other bytes.",
        "Keep both until you have compared them. Then copy the right one over the other, "
        "or run `ingestd accept` on the right one.",
    ),
    "content_edited": Code(
        WARNING,
        "A file on storage was replaced by an edited version of itself.",
        "If that was meant, run `ingestd accept {id}`. Otherwise restore the file from a backup.",
    ),
    # LSM
    "lsm_directory_invalid": Code(
        ERROR, "The chain of image directories loops, or a directory is damaged.", _RECOPY
    ),
    "lsm_header_invalid": Code(ERROR, "The block with the dimensions is absent or impossible.", _RECOPY),
    "lsm_planes_missing": Code(
        ERROR,
        "The header promises planes that were never written, as after an aborted acquisition.",
        "Ask the operator whether the run was aborted. If not, copy the file again from {source}.",
    ),
    "lsm_planes_surplus": Code(WARNING, "There are more planes than the header accounts for.", _COMPARE),
    "lsm_strip_invalid": Code(ERROR, "A strip's size or number does not fit the dimensions.", _RECOPY),
    "lsm_strip_overlap": Code(ERROR, "A strip shares bytes with another strip or with metadata.", _RECOPY),
    "lsm_block_invalid": Code(
        ERROR,
        "A metadata block is zeroed or malformed. A note for a malformed display setting.",
        _RECOPY,
    ),
    "lsm_stamps_missing": Code(
        WARNING,
        "There are fewer time stamps than time points.",
        "Ask the operator whether the run was aborted, and look at the last time points.",
    ),
    "lsm_thumbnail_cut": Code(
        WARNING, "The file ends inside a thumbnail; all planes are there.", _RECOPY, unfinished=True
    ),
    # Luxendo
    "hdf5_invalid": Code(
        ERROR,
        "The HDF5 structure is damaged. A warning for a file that is not a `.lux.h5`.",
        _RECOPY,
        unfinished=True,
    ),
    "chunks_missing": Code(
        ERROR,
        "Chunks were never written. A warning in a pyramid level, a note in a processed image.",
        "For raw data, copy the file again from {source}. If that does not help, the run was cut short.",
    ),
    "link_target_missing": Code(
        ERROR, "A link names a file that is not there. Less than an error for a processed image.", _RECOPY_ALL
    ),
    "link_dataset_missing": Code(ERROR, "A link names a dataset that its file does not hold.", _RECOPY_ALL),
    "link_loop": Code(ERROR, "Links lead in a circle.", _RECOPY_ALL),
    "link_absolute": Code(
        WARNING,
        "A link is an absolute path, so other software reads the original and not this copy.",
        "Open the image files directly, or have the main file written again.",
    ),
    "link_outside": Code(
        WARNING,
        "A link or reference leaves the experiment. Its target was not opened.",
        "Keep the target too, or move it into the experiment.",
    ),
    "link_inexact": Code(
        WARNING,
        "A link resolves only with another letter case or slash, so it is dead on Linux. A note for accents.",
        "Open the experiment on Windows, or rename the target as the link spells it.",
    ),
    "sidecar_orphaned": Code(
        ERROR,
        "An image is gone, and its sidecar is still there. A warning if a main file does without it.",
        "Restore the image from {source}. If it was removed on purpose, remove its sidecar too.",
    ),
    "metadata_contradicts": Code(
        WARNING,
        "An image's metadata gives it another place in the run than its name, sidecar or link does.",
        "See whether it was renamed, or another image copied over it. If so, restore it from {source}.",
    ),
    "frames_dropped": Code(
        WARNING,
        "A raw image has fewer planes than were taken, or fewer stamps than planes. A note for a pause.",
        "Look through the stack for repeated or absent planes, and have the camera's link checked.",
    ),
    "file_left_open": Code(
        WARNING,
        "The file is marked as open for writing: its writer died, or it was copied too early.",
        "Look at its last planes. If they are wrong, copy the file again from {source}.",
        unfinished=True,
    ),
    "main_file_missing": Code(
        NOTE,
        "There is no main file, so nothing says which images belong to the experiment.",
        "Nothing, if the run was stopped by hand. Otherwise copy the main file too.",
        unfinished=True,
    ),
    "raw_file_unlisted": Code(
        WARNING,
        "No main file lists a raw image.",
        "Check that the run finished, and that the main file is the last one written.",
        unfinished=True,
    ),
    "grid_hole": Code(
        WARNING,
        "An image is absent from the time × channel × stack grid. A note if the gaps are planned.",
        "Ask the operator whether it was taken. If so, restore it from {source}.",
    ),
    "run_stopped_early": Code(NOTE, "There are fewer time points than were planned.", _NOTHING),
    # VISoR
    "reference_missing": Code(
        ERROR,
        "A selected image or its finest level is absent. A warning for another level, a source or a channel.",
        _RECOPY_ALL,
        unfinished=True,
    ),
    "transform_missing": Code(
        WARNING,
        "A listed reconstruction transform is absent.",
        "Copy the transform, or run the reconstruction again.",
        unfinished=True,
    ),
    "shard_missing": Code(
        ERROR,
        "Shards are absent, and read as zeros. A note in a spare processed image that has some.",
        _RECOPY_ALL,
        unfinished=True,
    ),
    "shard_invalid": Code(ERROR, "A shard's index or size is wrong.", _RECOPY),
    "shard_sparse": Code(
        NOTE,
        "A raw shard lacks its last chunks, as in a short stack. A warning if it lacks any others.",
        "Nothing, if the stacks differ in length. Otherwise look at the stack for black frames.",
    ),
}

# These say more about the moment than about the file, so the experiment is tried again.
TRANSIENT_CODES = frozenset({"file_unreadable", "reader_crashed", "reader_timeout"})
# These name a file, and say nothing against its bytes.
CODES_ABOUT_OTHERS = frozenset({"raw_file_unlisted", "metadata_missing", "symlink_not_followed"})
# These name the file that holds a link or a reference, whose own bytes may be sound.
LINK_CODES = frozenset(
    {"reference_missing", "transform_missing", *(c for c in CODES if c.startswith("link_"))}
)
# These are told while a run still grows. That some file is absent is no news while more are coming.
EARLY_CODES = frozenset(
    {
        *("file_truncated", "file_not_recognised", "zero_filled", "pixels_undecodable", "metadata_invalid"),
        *("shape_mismatch", "hdf5_invalid", "chunks_missing", "metadata_contradicts", "frames_dropped"),
        *("shard_invalid", "shard_missing", "no_image"),
    }
)


class Finding(NamedTuple):
    code: str
    severity: Severity
    path: str  # the file, relative to the experiment's folder; a lone file's own name
    message: str

    @classmethod
    def of(cls, code: str, path: str, message: str, severity: Severity | None = None) -> Finding:
        return cls(code, severity or CODES[code].severity, path, message)

    @classmethod
    def from_json(cls, fields: Sequence[str]) -> Finding:
        code, severity, path, message = fields
        return cls(code, Severity(severity), path, message)

    def at_most(self, severity: Severity) -> Finding:
        """For data that is not primary. That a file could not be read says nothing of what it is."""
        lighter = max(self.severity, severity, key=_ORDER.index)
        return self if self.code in TRANSIENT_CODES else self._replace(severity=lighter)

    @property
    def unfinished(self) -> bool:
        """Whether more data arriving could make this go away."""
        return self.severity is ERROR or CODES[self.code].unfinished


class Damage(Exception):
    """Raised by a parser that cannot go on. The reader turns it into a finding."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code

    def at(self, path: str, severity: Severity | None = None) -> Finding:
        return Finding.of(self.code, path, str(self), severity)


class Rescue(NamedTuple):
    """Where a damaged or lost experiment can be had again."""

    path: str | None = None  # of a whole copy
    on_storage: bool = False  # whether the damaged one is; if not, it may itself be the PC's original
    pc_is_out: bool = False  # the PC's copy is known to be gone, damaged or other data
    unread: bool = False  # the whole copy has yet to show that it has the checksums of this one
    unproven: bool = False  # this one never had a sound checksum, so the other only looks like its original
    store: str | None = None  # an intact conversion, if no whole copy is left
    can_repair: bool = False  # `ingestd repair` may fetch the files from the whole copy

    @property
    def remarks(self) -> list[str]:
        """What a person must know besides the advice."""
        if self.store:
            return [f"Its converted copy at {self.store} is intact. Keep that: it may be all that is left."]
        caution = "No checksum ties that copy to this one, so look at it before you overwrite anything."
        return [caution] * self.unproven

    @property
    def source(self) -> str:
        if self.path:
            caution = " (not checksummed yet: run `ingestd scrub` first, and ask again)" * self.unread
            return f"the whole copy at {self.path}{caution}"
        if self.on_storage and not self.pc_is_out:
            return "the acquisition PC, before that is wiped, or from a backup"
        return "a backup or another copy, if there is one"


NO_RESCUE = Rescue()


def usual_severity(code: str) -> Severity:
    return CODES[code].severity


def advice_for(code: str, rescue: Rescue = NO_RESCUE, id: int | None = None) -> str:
    if code not in CODES:
        return ""
    advice = CODES[code].advice
    if rescue.path and "{source}" not in advice and CODES[code].severity is not NOTE:
        advice += " Keep {source}."
    return advice.format(source=rescue.source, id=id or "PATH")


def beyond(quick: Iterable[Finding], deep: Iterable[Finding]) -> tuple[Finding, ...]:
    """What a deep check adds: the same damage must not be told twice, in other words."""
    known = {(item.path, item.code, item.severity) for item in quick}
    lost = {path for path, _, severity in known if severity is ERROR}
    return tuple(item for item in deep if item.path not in lost and (item.path, *item[:2]) not in known)


def condensed(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Drop repeats, put the worst first, and fold a flood of one code into a count."""
    seen: Counter[tuple[str, Severity]] = Counter()
    kept = []
    for finding in sorted(dict.fromkeys(findings), key=lambda f: _ORDER.index(f.severity)):
        seen[finding.code, finding.severity] += 1
        if seen[finding.code, finding.severity] <= MAX_FINDINGS_PER_CODE:
            kept.append(finding)
    for (code, severity), count in seen.items():
        if count > MAX_FINDINGS_PER_CODE:
            kept.append(Finding(code, severity, ".", f"{count - MAX_FINDINGS_PER_CODE:,} more of this kind"))
    return tuple(kept)


def some(items: Sequence[object], total: int | None = None, shown: int = 5) -> str:
    """Name the first few of many things."""
    names = ", ".join(map(str, items[:shown]))
    rest = (len(items) if total is None else total) - len(items[:shown])
    return f"{names} and {rest:,} more" if rest > 0 else names
