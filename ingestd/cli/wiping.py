"""`ingestd safe-to-delete`."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ingestd.cli import output
from ingestd.cli.options import ConfigFile, Db, Json, RootName, catalogue, root_named, settings
from ingestd.errors import Refusal
from ingestd.text import counted, human_size, joined, one_line

if TYPE_CHECKING:
    from ingestd.catalogue.db.database import Catalogue
    from ingestd.fixity.folder_proof import FolderProof
    from ingestd.fixity.proof import Proof, Prover
    from ingestd.lifecycle.facts import Experiment


def safe_to_delete(
    paths: Annotated[
        list[str] | None,
        typer.Argument(metavar="[PATH]...", help="Experiments, folders or files [default: all experiments]."),
    ] = None,
    root: RootName = None,
    verify: Annotated[bool, typer.Option("--verify", help="Read every byte of both copies again.")] = False,
    why: Annotated[bool, typer.Option("--why", help="List the others too, each with its reason.")] = False,
    json: Json = False,
    print0: Annotated[
        bool, typer.Option("--print0", help="Print the largest safe folders and files, for `xargs -0`.")
    ] = False,
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """List what has, right now, a whole and checksum-identical copy on storage. Nothing is deleted."""
    from ingestd.catalogue.store import kept
    from ingestd.fixity.folder_proof import prove_folder
    from ingestd.fixity.proof import Prover
    from ingestd.lifecycle.roots import has_left

    if json and print0:
        raise Refusal("--print0 and --json both set the form of the output; give one")
    chosen = settings(config, db)
    with (
        catalogue(chosen) as opened,
        closing(Prover(opened, chosen, verify)) as prover,
        output.progress("Comparing") as progress,
    ):
        only = root_named(opened, root).id if root else None
        named, places = _meant(opened, paths or (), only, as_folders=print0)
        ids = list(dict.fromkeys(known.id for known in named if only in (None, known.root_id)))
        if print0 and not paths:
            pcs = (one for one in prover.roots.values() if not (one.storage or has_left(one)))
            places = [(only, ".")] if only else [(one.id, ".") for one in pcs]
        elif not paths:
            ids = list(opened.read(kept.deletable, only))
        proofs = prover.prove(ids, progress)
        folders = [prove_folder(prover, id, path, progress) for id, path in places if only in (None, id)]
    _warn_of_roots(prover)
    rows = [*map(_as_data, proofs), *(row for folder in folders for row in _rows_of(folder))]
    if print0:
        _print0(folders, rows if why else [])
    elif json:
        output.as_json_list(row for row in rows if why or row["safe"])
    else:
        _print(rows, why)
        for folder in folders:
            verdict = (
                "is safe to delete, with all in it" if folder.is_safe else "is NOT safe to delete as a whole"
            )
            output.line(f"{joined(folder.root.name, folder.path)} {verdict}.")
    are_safe = {known.id for known in named} <= {proof.copy.id for proof in proofs if proof.kept}
    if paths and not (are_safe and sum(folder.is_safe for folder in folders) == len(places)):
        raise typer.Exit(1)  # so that `&& rm` stops


def _meant(
    opened: Catalogue, names: Sequence[str], root_id: int | None, as_folders: bool
) -> tuple[list[Experiment], list[tuple[int, str]]]:
    """The experiments, and the other places by root id and path. A name means what `rm` would take."""
    from ingestd.catalogue.read import naming

    experiments, places = [], []
    for name in names:
        try:
            known, inside = opened.read(naming.resolve, name, os.path.lexists(name), root_id)
        except naming.Unknown:
            if not (found := opened.read(naming.places, name)):
                raise
            places.append((found[0].root.id, found[0].path))
            continue
        if as_folders:
            places.append((known.root_id, joined(known.path, inside or ".")))
        else:
            experiments.append(known)
    return experiments, places


def _warn_of_roots(prover: Prover) -> None:
    from ingestd.lifecycle.facts import RootState
    from ingestd.lifecycle.roots import cannot_vouch

    for root in prover.roots.values():
        if root.state is not RootState.RETIRED and (reason := cannot_vouch(root, datetime.now(UTC))):
            so = "" if root.distrust and root.distrust in reason else ", so it vouches for nothing"
            typer.echo(one_line(f"ingestd: {reason}{so}"), err=True)


def _rows_of(folder: FolderProof) -> Iterator[dict[str, Any]]:
    yield from map(_as_data, folder.experiments)
    for path, size_bytes, proof in folder.files:
        yield {
            "experiment_id": None,
            "root": folder.root.name,
            "path": path,
            "size_bytes": size_bytes,
            "copy_id": None,
            "copy_root": proof.copy_root,
            "copy_path": proof.copy_path,
            "copy_verified_at": proof.verified_at,
            "scanned_at": folder.root.scanned_at,
            "safe": proof.reason is None,
            "reason": proof.reason,
        }


def _print0(folders: Sequence[FolderProof], explained: Sequence[dict[str, Any]]) -> None:
    """Only paths go to stdout, since `rm` will get all of it."""
    for row in (row for row in explained if not row["safe"]):
        typer.echo(one_line(f"{row['root']}/{row['path']}: {row['reason']}"), err=True)
    places = (os.path.join(folder.root.path, path) for folder in folders for path in folder.largest_safe)
    sys.stdout.flush()
    sys.stdout.buffer.write(b"".join(os.fsencode(place) + b"\0" for place in dict.fromkeys(places)))


def _as_data(proof: Proof) -> dict[str, Any]:
    copy, kept = proof.copy, proof.kept
    scans = [one.root.scanned_at for one in (copy, *proof.keepers) if one.root.scanned_at]
    return {
        "experiment_id": copy.id,
        "root": copy.root.name,
        "path": copy.experiment.path,
        "size_bytes": copy.experiment.size_bytes,
        "copy_id": kept.id if kept and not kept.is_a_stand_in else None,
        "copy_root": kept and kept.root.name,
        "copy_path": kept.experiment.path if kept and not kept.is_an_archive else None,
        "copy_verified_at": proof.verified_at,
        "scanned_at": min(scans, default=None),
        "safe": kept is not None,
        "reason": proof.reason,
    }


def _print(rows: list[dict[str, Any]], why: bool) -> None:
    safe, others = [row for row in rows if row["safe"]], [row for row in rows if not row["safe"]]
    cells = [
        (
            x["root"],
            x["path"],
            human_size(x["size_bytes"]),
            f"{x['copy_root']}/{x['copy_path']}" if x["copy_path"] else f"the archive {x['copy_root']}",
            x["copy_verified_at"],
        )
        for x in safe
        if x["experiment_id"]
    ]
    output.table(["root", "experiment", "size", "copy", "copy verified (UTC)"], cells)
    if files := [row["size_bytes"] for row in safe if not row["experiment_id"]]:
        output.line(f"And {counted(len(files), 'other file')} ({human_size(sum(files))}); --json lists them.")
    output.line(
        f"Deleting these {len(safe):,} would free {human_size(sum(row['size_bytes'] for row in safe))}."
    )
    if others and why:
        output.line()
        output.line(f"These {len(others):,} are NOT safe to delete:")
        for row in others:
            output.line(f"  {row['root']}/{row['path']}: {row['reason']}")
    elif others:
        output.line(f"{len(others):,} others are not safe to delete; --why gives the reasons.")
