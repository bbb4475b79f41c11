"""Converting one experiment, in one go or as separate tasks for its images."""

from __future__ import annotations

import errno
import math
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ingestd.convert import (
    ConvertError,
    DamagedSource,
    NoRoom,
    access,
    command,
    intact,
    provenance,
    sharing,
    staging,
)
from ingestd.convert import store as zarr_store
from ingestd.convert.provenance import Provenance
from ingestd.convert.pyramid import Effort, Pyramid
from ingestd.convert.request import Request, Split
from ingestd.convert.source import SourceCheck
from ingestd.findings import Damage
from ingestd.formats import FORMATS
from ingestd.formats.base import Source
from ingestd.formats.image import Image
from ingestd.model import OutputFile, OutputFormat
from ingestd.text import human_size

MAX_THREADS = 4  # each holds a shard, so this bounds the memory
_DURING = "during the conversion"


def _size(image: Image) -> int:
    return math.prod(image.shape) * np.dtype(image.dtype).itemsize


class Conversion:
    def __init__(
        self, request: Request, progress: Callable[[int, int], None] = lambda done, total: None
    ) -> None:
        self.log: list[str] = []
        self.files: Sequence[OutputFile] = ()  # of what a job has written
        self._request, self._progress = request, progress
        self._done = self._total = 0
        self._folder = staging.folder_for(request.destination, request.token)
        self._source = SourceCheck(request, self._advance)
        self._effort = Effort(min(len(os.sched_getaffinity(0)), MAX_THREADS), request.verify, self._advance)

    def run(self, split_above: float = math.inf) -> Path | Split:
        request = self._request
        with self._reading() as source:
            if Path(os.path.realpath(request.destination)).is_relative_to(
                os.path.realpath(self._source.path)
            ):
                raise ConvertError(
                    f"{request.destination} lies inside the experiment, where nothing is written", True
                )
            request.destination.parent.mkdir(parents=True, exist_ok=True)
            staging.sweep(request.destination)
            if not request.replaces and (store := self._existing(source)):
                return store
            store = request.replaces or sharing.choose(request)
            self._folder.mkdir(0o700)
            try:
                with staging.held(self._folder, request.destination) as built:
                    if request.command:
                        self._run_command(source, built, store)
                    elif (left := self._write(source, built, split_above)) is not None:
                        return Split(left, request, store)
                    self._publish(source, built, store)
            except BaseException:
                shutil.rmtree(self._folder, ignore_errors=True)
                raise
            shutil.rmtree(self._folder, ignore_errors=True)
            return store

    def run_part(self, index: int) -> None:
        with (
            self._reading() as source,
            staging.held(self._folder, self._request.destination) as built,
            self._images(source) as images,
        ):
            shutil.rmtree(built / str(index), ignore_errors=True)  # Slurm may run a task twice
            self._check_source(
                [zarr_store.write_image(built / str(index), images[index], self._effort)], index
            )

    def finish(self, split: Split) -> Path:
        with self._reading() as source, staging.held(self._folder, self._request.destination) as built:
            if absent := sum(
                not (built / str(index) / "zarr.json").exists() for index in range(split.images)
            ):
                raise ConvertError(f"{absent} of {split.images} images were not written")
            self._publish(source, built, split.store)
        shutil.rmtree(self._folder, ignore_errors=True)
        return split.store

    @contextmanager
    def _reading(self) -> Iterator[Source]:
        """The source as it was judged. Whatever goes wrong inside comes out as a reason."""
        try:
            source = self._source.look("after it was judged")
            try:
                yield source
            except (Damage, OSError, ConvertError):
                self._source.look(_DURING)  # the likeliest cause of any of these
                raise
        except Damage as damage:
            if self._source.was_touched:
                raise ConvertError(f"the source changed {_DURING}") from None
            raise DamagedSource(damage.code, str(damage)) from None
        except OSError as error:
            if error.errno in NoRoom.ERRORS:
                state = "read-only" if error.errno == errno.EROFS else "full"
                raise NoRoom(f"the disk of {self._request.destination.parent} is {state}") from None
            raise ConvertError(str(error)) from None

    @contextmanager
    def _images(self, source: Source) -> Iterator[list[Image]]:
        with FORMATS[source.listing.format].reader.images(source) as images:
            if not (images := [image for image in images if all(image.shape)]):
                raise ConvertError("the source holds no image that can be converted", permanent=True)
            yield images

    def _existing(self, source: Source) -> Path | None:
        request = self._request
        # With no job, neither a content key nor a scrub answers for what is found.
        must_compare = request.verify and not (request.content_key or request.command)
        store = staging.find(request.destination, request)
        if store and (not must_compare or self._has_its_pixels(store, source)):
            self.log.append(f"{store} holds this version already")
        elif store := next((one for one in request.unproven if self._has_its_pixels(one, source)), None):
            self._source.look(_DURING)
            self.log.append(sharing.share(request, store))
        return store

    def _has_its_pixels(self, store: Path, source: Source) -> bool:
        sizes = sum(file.stat.size for file in self._request.files), source.listing.size
        if provenance.read(store).get("source", {}).get("size_bytes") not in sizes:
            return False  # an edit of the metadata leaves the pixels alone
        with self._images(source) as images:
            if OutputFormat.of(store.name) is OutputFormat.ZARR:
                return zarr_store.has_pixels(store, images, self._advance)
            from ingestd.convert import tiff

            return tiff.has_pixels(store, images, self._effort)

    def _need_room(self, size: int) -> None:
        if (free := shutil.disk_usage(self._folder).free) < size:
            place = self._request.destination.parent
            raise NoRoom(f"{place} has {human_size(free)} free, and the store may need {human_size(size)}")

    def _write(self, source: Source, built: Path, split_above: float) -> int | None:
        """Return the number of images if they are left to other tasks."""
        request, is_tiff = self._request, self._request.makes is OutputFormat.TIFF
        with self._images(source) as images:
            size = sum(map(_size, images))
            self._need_room(size + is_tiff * max(map(_size, images)))
            self.log += [f"{path} is damaged, and was left out" for path in dict.fromkeys(source.left_out)]
            self._total = size * (2 if request.verify else 1)
            if is_tiff:
                from ingestd.convert import tiff

                made = Provenance.of(request, source, [image.name for image in images])
                self._check_source(tiff.write(built, images, made, self._effort))
                return None
            zarr_store.write_outline(built, images, Provenance.of(request, source))
            if size > split_above and len(images) > 1:
                return len(images)
            self._check_source(
                [
                    zarr_store.write_image(built / str(at), image, self._effort)
                    for at, image in enumerate(images)
                ]
            )
            if len(images) == 1:
                zarr_store.open_at_the_top(built)
        return None

    def _check_source(self, written: Sequence[Pyramid], first: int = 0) -> None:
        """A file with the right bytes may have lacked them while it was read, as under a restore."""
        verify = self._request.verify
        self._source.look(_DURING)
        if verify and self._source.was_touched and not all(one.source_is_as_read() for one in written):
            raise ConvertError(f"the source changed {_DURING}")
        for index, image in enumerate((one.image for one in written), first):
            outcome = "verified" if verify else "not verified"
            self.log.append(f"image {index}: {image.name}: {image.shape} {image.dtype}, {outcome}")

    def _advance(self, size: int) -> None:
        self._done += size
        self._progress(self._done, self._total)

    def _run_command(self, source: Source, built: Path, store: Path) -> None:
        self._need_room(source.listing.size)
        values = {"input": str(self._source.path), "output": str(built), "format": self._request.format}
        try:
            command.run(self._request.command, values, self.log)
        except ConvertError:
            self._need_room(min(source.listing.size, 1 << 20))  # it cannot tell us that it filled the disk
            raise
        staging.sync(built)
        self._source.look(_DURING)
        store.parent.mkdir(parents=True, exist_ok=True)
        Provenance.of(self._request, source).lay_beside(store)

    def _publish(self, source: Source, built: Path, store: Path) -> None:
        request = self._request
        if request.output:
            self.files = intact.files_of(built, lambda size: self._advance(0))
        readers = access.of((source.folder / file.stat.path for file in request.files), store.resolve())
        if not access.restrict(built, readers):
            self.log.append(
                "not everybody may read the source, but the output's file system keeps no such rights"
            )
        store.parent.mkdir(parents=True, exist_ok=True)
        if request.replaces and (aside := staging.set_aside(store)):
            self.log.append(f"the damaged store is now {aside}")
        if not request.command:
            provenance.marker(store).unlink(missing_ok=True)  # of what another converter once wrote here
        staging.publish(built, store, request)
        if request.replaces:
            sharing.share(request, store)  # it may be a twin's
