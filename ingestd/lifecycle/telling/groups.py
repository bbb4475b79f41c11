"""Whose an experiment is."""

from __future__ import annotations

from fnmatch import fnmatchcase

from ingestd.config import Config
from ingestd.lifecycle.facts import Copy, Experiment, Root
from ingestd.model import digest
from ingestd.text import folded, folders_above


def settings_digest(config: Config, root: Root) -> int | None:
    """Of the groups and conversion rules, which also reach experiments that have their verdicts already."""
    groups = [(group.name, group.paths, group.operators) for group in config.groups]
    rules = [(rule.root, rule.format, rule.convert, rule.outputs) for rule in config.convert.rules]
    return digest((root.name, root.path, groups, rules)) if groups or rules else None


def name_for(known: Experiment, root: Root, config: Config) -> str | None:
    """The first group that names its operator, or its path or a folder above, with or without the root."""
    if not config.groups:
        return None
    paths = [_plain(f"{start}/{known.real_path}") for start in ("", root.name, root.path)]
    places = {place for path in paths for place in (path, *folders_above(path))}
    for group in config.groups:
        if folded(known.operator or "") in map(folded, group.operators):
            return group.name
        for pattern in map(_plain, group.paths):
            if pattern in places or any(fnmatchcase(place, pattern) for place in places):
                return group.name
    return None


def _plain(path: str) -> str:
    """People paste paths from Windows too."""
    return folded(path).replace("\\", "/").strip("/")


def sorted_in(copy: Copy, config: Config) -> Copy:
    name = name_for(copy.experiment, copy.root, config)
    return copy if name == copy.experiment.group_name else copy.with_(group_name=name)
