"""Taking roots for this process, and keeping them."""

from __future__ import annotations

from collections.abc import Collection

from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import roots, settings
from ingestd.config import Config, ConfigError
from ingestd.formats import FORMATS
from ingestd.lifecycle.roots import LEASE
from ingestd.system import mounts
from ingestd.system.service import Service


def resolved(config: Config, catalogue: Catalogue) -> tuple[Config, list[int]]:
    """The config with real paths, checked against the disk, and the indexes of the roots that are absent."""
    found = [mounts.resolve(root.path) for root in config.roots]
    values = config.model_dump()
    output = config.convert.output and mounts.resolve(config.convert.output)[0]
    values["convert"]["output"] = output
    for index, (path, _) in enumerate(found):
        values["roots"][index]["path"] = path
        if catalogue.file and mounts.resolve(catalogue.file)[0].is_relative_to(path):
            raise ConfigError(
                f"catalogue.url: {catalogue} lies in the root {path}, where nothing is written; move it"
            )
        if output and path.is_relative_to(output):
            raise ConfigError(
                f"convert.output: {output} holds the root {path}; give the output a folder of its own"
            )
    if output and False in (
        mounts.resolve(output.parent)[1],
        mounts.resolve(output)[1] or not output.exists(),
    ):
        raise ConfigError(f"convert.output: {output} is not a folder; create it, or correct the path")
    for index, rule in enumerate(config.convert.rules):
        if rule.format not in (None, *FORMATS):
            raise ConfigError(f"convert.rules[{index}].format: must be one of {', '.join(FORMATS)}")
    return Config.checked(values), [index for index, (_, is_folder) in enumerate(found) if is_folder is False]


def absent_root(config: Config, index: int) -> ConfigError:
    return ConfigError(
        f"roots[{index}].path: {config.roots[index].path} is not a folder; mount it, or correct the path"
    )


def claim(config: Config, catalogue: Catalogue, origin: str | None) -> tuple[Config, list[roots.Claimed]]:
    """A root that is absent is a typing error if the catalogue has never seen it, and otherwise offline."""
    if not config.roots:
        raise ConfigError(
            "there is no folder to watch; name one, or list [[roots]] in the file given to --config"
        )
    config, absent = resolved(config, catalogue)
    if absent and catalogue.file and not catalogue.file.exists():
        raise absent_root(config, absent[0])
    seen = {row.path for row in catalogue.open().read(roots.all_of)}
    for index in absent:
        if str(config.roots[index].path) not in seen:
            raise absent_root(config, index)
    claimed = catalogue.write(roots.claim, config.roots, origin)
    for root in claimed:
        settings.apply(catalogue, root.id, config)
    return config, claimed


class Leases(Service):
    def __init__(self, catalogue: Catalogue, ids: Collection[int]) -> None:
        super().__init__("leases")
        self._catalogue, self._ids = catalogue, ids
        self._in_doubt = False

    def are_lost(self) -> bool:
        """Ask between reloads: one that is refused lets go of a root for a moment."""
        if self._in_doubt:
            self._in_doubt = not self._catalogue.write(roots.renew, self._ids)
            return self._in_doubt
        return False

    def step(self) -> float:
        if not self._catalogue.write(roots.renew, self._ids):
            self._in_doubt = True
        return LEASE.total_seconds() / 4
