"""Whose an experiment is."""

from __future__ import annotations

from fnmatch import fnmatchcase

from ingestd.config import Config
from ingestd.lifecycle.facts import Copy, Experiment
from ingestd.model import digest
from ingestd.text import folded, folders_above


def version(config: Config, root_name: str) -> int | None:
    rules = [(group.name, group.paths, group.operators) for group in config.groups]
    return digest((root_name, rules)) if rules else None


def name_for(known: Experiment, root_name: str, config: Config) -> str | None:
    """The first group that names its operator, or its path or a folder above, with or without the root."""
    if not config.groups:
        return None
    paths = (folded(known.real_path), folded(f"{root_name}/{known.real_path}"))
    places = [place for path in paths for place in (path, *folders_above(path))]
    for group in config.groups:
        operators, patterns = map(folded, group.operators), [folded(one).strip("/") for one in group.paths]
        if folded(known.operator or "") in operators or any(
            fnmatchcase(a, b) for a in places for b in patterns
        ):
            return group.name
    return None


def sorted_in(copy: Copy, config: Config) -> Copy:
    name = name_for(copy.experiment, copy.root.name, config)
    return copy if name == copy.experiment.group_name else copy.with_(group_name=name)
