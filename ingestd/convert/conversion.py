"""Converting one experiment, in one go or as separate tasks for its images."""

from __future__ import annotations

import errno
import json
import math
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ingestd import __version__
from ingestd.convert import ConvertError, DamagedSource, command, sharing, staging
from ingestd.convert.request import Request, Split, stamp_of
from ingestd.convert.store import has_pixels, write_image, write_outline
from ingestd.findings import Damage
from ingestd.formats import FORMATS
from ingestd.formats.base import Image, Source
from ingestd.model import Listing, Role
from ingestd.text import human_size
from ingestd.watch.finder import ExperimentFinder

MAX_THREADS = 4  # each holds a shard, so this bounds the memory


def _stamp(listing: Listing) -> int:
    return stamp_of(listing.files, FORMATS[listing.format].roles({file.path for file in listing.files}))


class Conversion:
    def __init__(
        self, request: Request, progress: Callable[[int, int], None] = lambda done, total: None
    ) -> None:
        self.log: list[str] = []
        self._request, self._progress = request, progress
        self._done = self._total = 0
        self._folder = staging.folder_for(request.destination, request.token)
        self._path = request.tree.path / request.path

    def run(self, split_above: float = math.inf) -> Path | Split:
        request = self._request
        with self._reading() as source:
            if Path(os.path.realpath(request.destination)).is_relative_to(os.path.realpath(self._path)):
                raise ConvertError(
                    f"{request.destination} lies inside the experiment, where nothing is written", True
                )
            request.destination.parent.mkdir(parents=True, exist_ok=True)
            staging.sweep(request.destination)
            if store := staging.find(request.destination, request):
                self.log.append(f"{store} holds this version already")
                return store
            if store := next((one for one in request.unproven if self._has_its_pixels(one, source)), None):
                self._check_source(_stamp(source.listing))
                self.log.append(sharing.share(request, store))
                return store
            store = sharing.choose(request)
            self._folder.mkdir()
            try:
                with staging.held(self._folder) as built:
                    if request.command:
                        self._run_command(source, built, store)
                    elif (left := self._write(source, built, split_above)) is not None:
                        return Split(left, _stamp(source.listing), store)
                    self._check_source(_stamp(source.listing))
                    staging.publish(built, store, request)
            except BaseException:
                shutil.rmtree(self._folder, ignore_errors=True)
                raise
            shutil.rmtree(self._folder, ignore_errors=True)
            return store

    def run_part(self, split: Split, index: int) -> None:
        with (
            self._reading(split.stamp) as source,
            staging.held(self._folder) as built,
            self._images(source) as images,
        ):
            shutil.rmtree(built / str(index), ignore_errors=True)  # Slurm may run a task twice
            self._write_image(built, images, index)

    def finish(self, split: Split) -> Path:
        with self._reading(split.stamp), staging.held(self._folder) as built:
            if absent := [
                index for index in range(split.images) if not (built / str(index) / "zarr.json").exists()
            ]:
                raise ConvertError(f"{len(absent)} of {split.images} images were not written")
            staging.publish(built, split.store, self._request)
        shutil.rmtree(self._folder, ignore_errors=True)
        return split.store

    def _check_source(self, stamp: int | None) -> Source:
        request = self._request
        listing = ExperimentFinder(request.tree).relist(request.path, request.format, request.is_folder)
        if listing is None or listing.unreadable:
            raise ConvertError(
                f"the source {self._path} is gone, or cannot be read from {os.uname().nodename}"
            )
        judged = (
            listing.signature == request.signature
            if request.stamp is None
            else _stamp(listing) == request.stamp
        )
        if not (judged if stamp is None else _stamp(listing) == stamp):
            raise ConvertError(
                f"the source changed {'during the conversion' if stamp else 'after it was judged'}"
            )
        zone = ZoneInfo(request.timezone) if request.timezone else None
        return Source(request.tree.path, listing, zone, damaged=request.damaged)

    @contextmanager
    def _reading(self, stamp: int | None = None) -> Iterator[Source]:
        """The source as it was judged. Whatever goes wrong inside comes out as a reason."""
        source = self._check_source(stamp)
        try:
            yield source
        except (Damage, OSError, ConvertError) as error:
            self._check_source(_stamp(source.listing))  # the likeliest cause of any of these
            if isinstance(error, Damage):
                raise DamagedSource(error.code, str(error)) from None
            if isinstance(error, OSError):
                full = error.errno in (errno.ENOSPC, errno.EDQUOT)
                raise ConvertError(
                    f"the disk of {self._request.destination.parent} is full" if full else str(error)
                ) from None
            raise

    def _images(self, source: Source) -> Any:
        return FORMATS[source.listing.format].reader.images(source)

    def _has_its_pixels(self, store: Path, source: Source) -> bool:
        listing = source.listing
        roles = FORMATS[listing.format].roles(source.files)
        content = sum(file.size for file in listing.files if roles.get(file.path) is not Role.OTHER)
        if staging.source_size(store) not in (content, listing.size):
            return False  # an edit of the metadata leaves the pixels alone
        with self._images(source) as images:
            return has_pixels(store, images, self._advance)

    def _provenance(self, source: Source) -> dict[str, Any]:
        request = self._request
        return {
            "identity": request.identity,
            **({"content": request.content_key} if request.content_key else {}),
            **({"command": request.command} if request.command else {}),
            **({"left_out": list(dict.fromkeys(source.left_out))} if source.left_out else {}),
            "software": f"ingestd {__version__}",
            "converted_at": datetime.now(UTC).isoformat(timespec="seconds"),
            "verified": request.verify and not request.command,
            "source": {
                "path": str(self._path),
                "format": request.format,
                "files": len(source.files),
                "size_bytes": source.listing.size,
            },
        }

    def _need_room(self, size: int) -> None:
        if (free := shutil.disk_usage(self._folder).free) < size:
            place = self._request.destination.parent
            raise ConvertError(
                f"{place} has {human_size(free)} free, and the store may need {human_size(size)}"
            )

    def _write(self, source: Source, built: Path, split_above: float) -> int | None:
        """Return the number of images if they are left to other tasks."""
        with self._images(source) as images:
            size = sum(math.prod(image.shape) * np.dtype(image.dtype).itemsize for image in images)
            self._need_room(size)
            self.log += [f"{path} is damaged, and was left out" for path in dict.fromkeys(source.left_out)]
            self._total = size * (2 if self._request.verify else 1)
            write_outline(built, images, self._provenance(source))
            if size > split_above and len(images) > 1:
                return len(images)
            for index in range(len(images)):
                self._write_image(built, images, index)
        return None

    def _write_image(self, built: Path, images: Sequence[Image], index: int) -> None:
        image, verify = images[index], self._request.verify
        write_image(
            built / str(index), image, verify, min(len(os.sched_getaffinity(0)), MAX_THREADS), self._advance
        )
        self.log.append(
            f"image {index}: {image.name}: {image.shape} {image.dtype}, {'' if verify else 'not '}verified"
        )

    def _advance(self, size: int) -> None:
        self._done += size
        self._progress(self._done, self._total)

    def _run_command(self, source: Source, built: Path, store: Path) -> None:
        self._need_room(source.listing.size)
        values = {"input": str(self._path), "output": str(built), "format": self._request.format}
        command.run(self._request.command, values, self.log)
        staging.sync(built)
        staging.marker(store).write_text(json.dumps(self._provenance(source), indent=1))
