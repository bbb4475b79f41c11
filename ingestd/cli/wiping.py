"""`ingestd safe-to-delete`."""

from __future__ import annotations

import os
from contextlib import closing
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ingestd.cli import output
from ingestd.cli.options import ConfigFile, Db, Json, RootName, catalogue, root_named, settings
from ingestd.text import human_size, one_line

if TYPE_CHECKING:
    from ingestd.fixity.proof import Proof


def safe_to_delete(
    paths: Annotated[
        list[str] | None, typer.Argument(metavar="[PATH]...", help="Experiments [default: all].")
    ] = None,
    root: RootName = None,
    verify: Annotated[bool, typer.Option("--verify", help="Read every byte of both copies again.")] = False,
    why: Annotated[bool, typer.Option("--why", help="List the others too, each with its reason.")] = False,
    json: Json = False,
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """List what has, right now, a whole and checksum-identical copy on storage. Nothing is deleted."""
    from ingestd.catalogue.read import naming
    from ingestd.catalogue.store import kept
    from ingestd.fixity.proof import Prover
    from ingestd.lifecycle.facts import RootState
    from ingestd.lifecycle.roots import cannot_vouch

    chosen = settings(config, db)
    with (
        catalogue(chosen) as opened,
        closing(Prover(opened, chosen, verify)) as prover,
        output.progress("Comparing") as progress,
    ):
        only = root_named(opened, root).id if root else None
        if paths:
            # The answer must be about what `rm` would take, given the same word.
            named = [opened.read(naming.resolve, one, os.path.lexists(one), only).experiment for one in paths]
            ids = list(dict.fromkeys(known.id for known in named if only in (None, known.root_id)))
        else:
            ids = list(opened.read(kept.off_storage, only))
        proofs = prover.prove(ids, progress)
    for one in prover.roots.values():
        if one.state is not RootState.RETIRED and (reason := cannot_vouch(one, datetime.now(UTC))):
            typer.echo(one_line(f"ingestd: {reason}, so it vouches for nothing"), err=True)
    if json:
        output.as_json_list(_as_data(proof) for proof in proofs if why or proof.kept)
    else:
        _print(list(map(_as_data, proofs)), why)
    if paths and {known.id for known in named} - {proof.copy.id for proof in proofs if proof.kept}:
        raise typer.Exit(1)  # so that `&& rm` stops


def _as_data(proof: Proof) -> dict[str, Any]:
    copy, kept = proof.copy, proof.kept
    scans = [one.root.scanned_at for one in (copy, *proof.keepers) if one.root.scanned_at]
    return {
        "experiment_id": copy.id,
        "root": copy.root.name,
        "path": copy.experiment.path,
        "size_bytes": copy.experiment.size_bytes,
        "copy_id": kept and kept.id,
        "copy_root": kept and kept.root.name,
        "copy_path": kept and kept.experiment.path,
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
            f"{x['copy_root']}/{x['copy_path']}",
            x["copy_verified_at"],
        )
        for x in safe
    ]
    output.table(["root", "experiment", "size", "copy", "copy verified (UTC)"], cells)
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
