"""The settings, and reading them from TOML. `config.example.toml` explains each key."""

from __future__ import annotations

import codecs
import difflib
import ipaddress
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from itertools import permutations
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from ingestd.errors import Refusal

SYSTEM_CONFIG = Path("/etc/ingestd/config.toml")
_TEN_YEARS = 315_360_000


class ConfigError(Refusal):
    """One line that names the key and the mend."""


def _folder(value: object, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value).strip() or "\0" in str(value):
        raise ValueError('must be a path in quotes, such as "/data/lsm880"')
    # Symbolic links are left for later: resolving one can hang on a dead share.
    return Path(os.path.abspath(Path((info.context or {}).get("folder", ""), os.path.expanduser(value))))


def _time_of_day(text: str) -> str:
    if text and not re.fullmatch(r"([01]?\d|2[0-3]):[0-5]\d", text, re.ASCII):
        raise ValueError('must be a time of day, such as "07:30"')
    return text


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f'{name!r} is not a time zone; use a name such as "Europe/Berlin"') from None
    return name


def _name(name: str) -> str:
    if "/" in name or name.startswith(".") or re.search(r"[\x00-\x1f]", name):
        raise ValueError("becomes a folder name, so it cannot start with a dot or hold a slash")
    return name


def _destination(text: str) -> str:
    parts = text.rstrip("/").split("/")
    if any(part in ("", ".", "..") for part in parts) or "\0" in text:
        raise ValueError('must be the name of a storage root, or a folder in it, such as "nas/confocal"')
    return "/".join(parts)


def _command(words: tuple[str, ...]) -> tuple[str, ...]:
    if words and not all(any(mark in word for word in words) for mark in ("{input}", "{output}")):
        raise ValueError("must use both {input} and {output}")
    return words


def _listen(address: str) -> str:
    match = re.fullmatch(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+):([0-9]{1,5})", address)
    if address and not (match and int(match[2]) < 65536):
        raise ValueError('must be host:port, such as "127.0.0.1:8642", or "" for no page')
    return address


Folder = Annotated[Path, BeforeValidator(_folder)]
Amount = Annotated[float, Field(strict=True, ge=0, le=_TEN_YEARS)]
Positive = Annotated[float, Field(strict=True, gt=0, le=_TEN_YEARS)]
Count = Annotated[int, Field(strict=True, ge=0, le=1_000_000)]
Command = Annotated[tuple[str, ...], AfterValidator(_command)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True, defer_build=True)


class CatalogueSettings(Section):
    url: str = Field(default="", repr=False)


class Watch(Section):
    settle_seconds: Amount = 10
    grace_seconds: Amount = 600
    rescan_seconds: Positive = 300
    reader_timeout_seconds: Positive = 120
    hang_seconds: Positive = 60
    workers: Count = Field(default=0, le=256)
    signal: bool = True


class RootSettings(Section):
    path: Folder
    name: Annotated[str, AfterValidator(_name)] = ""
    timezone: Annotated[str, AfterValidator(_zone)] | None = None
    serial_number: str | None = Field(default=None, min_length=1, max_length=200)
    mode: Literal["auto", "events", "poll"] = "auto"
    ignore: tuple[str, ...] = ()
    tiff: bool = False
    storage: bool = False
    trust_mount: bool = False
    sleeps: bool = False
    missing: Literal["alert", "summary"] = "alert"
    alert_urls: tuple[str, ...] | None = Field(default=None, repr=False)
    other_files: bool = True
    copy_to: Annotated[str, AfterValidator(_destination)] | None = None
    copy_within_hours: Positive | None = Field(default=None, le=87_600)

    @property
    def given_name(self) -> str:
        return self.name or self.path.name


class Group(Section):
    name: str = Field(min_length=1, max_length=200)
    paths: tuple[Annotated[str, Field(min_length=1)], ...] = ()
    operators: tuple[Annotated[str, Field(min_length=1)], ...] = ()
    alert_urls: tuple[str, ...] = Field(default=(), repr=False)


class Rule(Section):
    root: str | None = None
    format: str | None = None
    convert: bool = True
    priority: int = Field(default=0, strict=True, ge=-1000, le=1000)
    command: Command = ()
    outputs: tuple[Literal["ome-zarr", "ome-tiff"], ...] = Field(default=("ome-zarr",), min_length=1)

    def makes(self, output: str) -> bool:
        return self.convert and output in self.outputs


class Slurm(Section):
    partition: str | None = None
    account: str | None = None
    memory_gb: Positive = 2
    time_minutes: Count = Field(default=720, gt=0)
    cpus: Count = Field(default=4, gt=0)
    max_jobs: Count = Field(default=20, gt=0, le=500)
    split_gb: Amount = 50
    poll_seconds: Positive = 10
    options: dict[str, str | int] = {}


class Convert(Section):
    output: Folder | None = None
    executor: Literal["local", "slurm"] = "local"
    workers: Count = Field(default=1, le=256)
    verify: bool = True
    max_attempts: Count = Field(default=5, gt=0)
    retry_seconds: Amount = 10
    lease_seconds: Positive = 60
    rules: tuple[Rule, ...] = ()
    slurm: Slurm = Field(default_factory=Slurm)

    def rule_for(self, root: str, format: str) -> Rule:
        matches = (rule for rule in self.rules if rule.root in (None, root) and rule.format in (None, format))
        return next(matches, None) or Rule()


class Alerts(Section):
    urls: tuple[str, ...] = Field(default=(), repr=False)
    digest_seconds: Amount = 300
    offline_seconds: Amount = 300
    catalogue_seconds: Amount = 60
    summary_at: Annotated[str, AfterValidator(_time_of_day)] = ""


class ScrubSettings(Section):
    enabled: bool = True
    after_seconds: Amount = 600
    interval_days: Positive = Field(default=30, le=3650)
    mb_per_second: Positive = 50
    readers: Count = Field(default=0, le=16)
    jobs_from_gb: Amount | None = None

    @property
    def jobs_from_bytes(self) -> int | None:
        return None if self.jobs_from_gb is None or not self.enabled else round(self.jobs_from_gb * 1e9)


class CopySettings(Section):
    mb_per_second: Positive | None = None
    streams: Count = Field(default=0, le=32)


class Web(Section):
    listen: Annotated[str, AfterValidator(_listen)] = "127.0.0.1:8642"
    password: str = Field(default="", repr=False)
    serve_stores: bool = False
    public_url: str = Field(default="", pattern=r"^(https?://[\w.:\[\]-]+/?)?$")

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.rpartition(":")
        return host.strip("[]"), int(port)

    @property
    def url(self) -> str:
        """Where people find the page; empty if there is none."""
        if self.public_url or not self.listen:
            return self.public_url.rstrip("/")
        everywhere = self.address[0] in ("0.0.0.0", "::")
        return f"http://{os.uname().nodename}:{self.address[1]}" if everywhere else f"http://{self.listen}"

    @property
    def on_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.address[0]).is_loopback
        except ValueError:
            return self.address[0] == "localhost"

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if self.listen and not self.on_loopback and not self.password:
            raise ValueError("web.listen is open to the network; set web.password, or listen on 127.0.0.1")
        return self


class Config(Section):
    catalogue: CatalogueSettings = Field(default_factory=CatalogueSettings)
    watch: Watch = Field(default_factory=Watch)
    roots: tuple[RootSettings, ...] = ()
    groups: tuple[Group, ...] = ()
    convert: Convert = Field(default_factory=Convert)
    alerts: Alerts = Field(default_factory=Alerts)
    scrub: ScrubSettings = Field(default_factory=ScrubSettings)
    copier: CopySettings = Field(default_factory=CopySettings)
    web: Web = Field(default_factory=Web)

    def destination(self, root: RootSettings) -> tuple[RootSettings, str] | None:
        """The storage root that `root` is copied to, and the folder in it."""
        name, _, folder = (root.copy_to or "").partition("/")
        storage = next((one for one in self.roots if one.given_name == name and one.storage), None)
        return (storage, folder or root.given_name) if root.copy_to and storage else None

    def alert_urls(self, root_path: str, group_name: str | None = None) -> tuple[str, ...]:
        own = next((root.alert_urls for root in self.roots if str(root.path) == root_path), None)
        theirs = (url for group in self.groups if group.name == group_name for url in group.alert_urls)
        return tuple(dict.fromkeys([*(self.alerts.urls if own is None else own), *theirs]))

    @staticmethod
    def checked(settings: Mapping[str, Any]) -> Config:
        return _validated(settings, ".")

    @model_validator(mode="after")
    def _nothing_goes_unheard(self) -> Self:
        for index, root in enumerate(self.roots):
            if root.missing == "summary" and not self.alerts.summary_at:
                raise ValueError(f"roots[{index}].missing: there is no summary; set alerts.summary_at")
        for index, group in enumerate(self.groups):
            if not (group.paths or group.operators):
                raise ValueError(f"groups[{index}]: matches nothing; give it paths or operators")
        return self

    @model_validator(mode="after")
    def _roots_apart(self) -> Self:
        for (index, root), (_, other) in permutations(enumerate(self.roots), 2):
            if root.name and root.name == other.name:
                raise ValueError(f"roots[{index}].name: {root.name!r} is used twice; rename one")
            if root.path.is_relative_to(other.path):
                raise ValueError(
                    f"roots[{index}].path: {root.path} is part of the root {other.path}; keep one"
                )
        return self

    def check_destinations(self) -> None:
        """Only of a whole file's roots: those on a command line may be fewer."""
        taken: list[Path] = []
        for index, root in ((index, root) for index, root in enumerate(self.roots) if root.copy_to):
            if (found := self.destination(root)) is None or root.storage:
                names = ", ".join(one.given_name for one in self.roots if one.storage) or "there is none"
                mend = "is for a PC's root, and this is storage" if root.storage else ""
                mend = mend or f"must start with the name of a root with storage = true: {names}"
                raise ConfigError(f"roots[{index}].copy_to: {mend}")
            place = found[0].path / found[1]
            if any(place.is_relative_to(other) or other.is_relative_to(place) for other in taken):
                raise ConfigError(
                    f"roots[{index}].copy_to: {place} overlaps another root's; give each its own"
                )
            taken.append(place)


def _chosen(file: Path | None) -> Path | None:
    return file or (SYSTEM_CONFIG if os.access(SYSTEM_CONFIG, os.R_OK) else None)


def is_out_of_reach() -> bool:
    """Whether this host has a config that is passed over, since it is closed to this user."""
    return os.path.exists(SYSTEM_CONFIG) and _chosen(None) is None


def origin(file: Path | None, folders: Sequence[Path] | None = None) -> str | None:
    """Names the list of roots that `load` reads, since several can share a catalogue. None for `folders`."""
    file = _chosen(file)
    return None if folders or not file else f"{os.uname().nodename}:{os.path.realpath(file)}"


def load(
    file: Path | None = None, folders: Sequence[Path] = (), db: str | None = None, output: Path | None = None
) -> Config:
    """The file's settings, with the command line's on top. `folders` replace the file's roots."""
    file = _chosen(file)
    home = os.path.abspath(file.parent if file else ".")
    try:
        config = _validated(_read(file) if file else {}, home)
        config.check_destinations()
    except ConfigError as error:
        raise ConfigError(f"{file}: {error}") from None
    for index, rule in enumerate(config.convert.rules):
        if config.roots and rule.root not in (None, *(root.given_name for root in config.roots)):
            raise ConfigError(
                f"{file}: convert.rules[{index}].root: no root is named {rule.root!r}; correct the name"
            )
    settings = config.model_dump()
    settings["catalogue"]["url"] = _database(db, ".") if db else _database(config.catalogue.url, home)
    if output:
        settings["convert"]["output"] = output
    if folders:
        configured = {root["path"]: root for root in settings["roots"]}
        paths = dict.fromkeys(Path(os.path.abspath(folder)) for folder in folders)
        settings["roots"] = [configured.get(path, {"path": path}) for path in paths]
    return Config.checked(settings)


def _database(url: str, folder: str) -> str:
    """A full URL, from one that may be a relative or plain path, or empty."""
    if not url:
        state = Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state", "ingestd")
        url = str(Path(os.environ.get("STATE_DIRECTORY") or state, "catalogue.db"))
    path = url.removeprefix("sqlite:///")
    if "://" in path:
        return re.sub(r"^postgres(ql)?://", "postgresql+psycopg://", url)
    return f"sqlite:///{os.path.abspath(Path(folder, os.path.expanduser(path)))}"


def _read(file: Path) -> dict[str, Any]:
    try:
        raw = file.read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot be read: {error.strerror}; check the path given to --config") from None
    text = raw.decode("utf-16" if raw[:2] in (codecs.BOM_LE, codecs.BOM_BE) else "utf-8-sig", "replace")
    try:
        settings = tomllib.loads(re.sub(r"\r+\n?", "\n", text).rstrip("\x1a"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ConfigError(f"is not valid TOML: {error}; compare it with config.example.toml") from None
    # What Notepad calls ANSI does no harm in a comment. In a value, its code page would be a guess.
    if "\ufffd" in str(settings):
        line = text.count("\n", 0, text.rindex("\ufffd") if "\ufffd" in text else 0) + 1
        raise ConfigError(f"line {line} is not Unicode; save the file as UTF-8")
    return settings


def _validated(settings: Mapping[str, Any], folder: str) -> Config:
    try:
        return Config.model_validate(settings, context={"folder": folder})
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and the spelling is what needs mending.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise ConfigError(_explain(first["type"], first["loc"], first["msg"])) from None


def _explain(kind: str, place: Sequence[int | str], message: str) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    message = message.removeprefix("Value error, ").replace("Input should", "must")
    if kind == "extra_forbidden":
        known = _keys_at(place[:-1])
        close = difflib.get_close_matches(str(place[-1]).lower(), known, n=1)
        mend = f"did you mean {close[0]}?" if close else f"the keys here are {', '.join(known)}"
        message = f"is not a known key; {mend}"
    elif kind == "missing":
        message = "is missing; add it"
    elif kind == "tuple_type":
        message = (
            f"must be a list; write [[{key}]]" if place[-1] in ("roots", "rules") else 'must be a list: ["…"]'
        )
    elif kind == "model_type":
        message = "must be a table of keys; compare it with config.example.toml"
    elif kind == "string_pattern_mismatch":
        message = 'must be a scheme and a host, such as "https://ingestd.example.org"'
    return message if message.startswith(key) else f"{key}: {message}"


def _keys_at(place: Sequence[int | str]) -> list[str]:
    section: Any = Config
    for part in place:
        section = get_args(section)[0] if isinstance(part, int) else section.model_fields[part].annotation
    return list(section.model_fields)
