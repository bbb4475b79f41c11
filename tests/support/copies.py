"""One experiment of each format, and the things that happen to copies."""

import errno
import os
import shutil
from datetime import UTC, datetime, timedelta
from itertools import count
from unittest import mock

from ingestd.fixity.files import Files
from ingestd.samples import visor
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import noise
from tests.support.reading import flip_bit, patch
from tests.support.site import lsm

FORMATS = ("lsm", "luxendo", "visor")
_days = count(1)


def acquire(folder, format):
    """Another acquisition at each call, under the same name."""
    started = datetime(2020, 1, 1, tzinfo=UTC) + timedelta(next(_days))
    if format == "lsm":
        return lsm(folder / "a.lsm")
    if format == "luxendo":
        return Run(folder / "run", started=started, sidecars=True).write([0, 1]).folder
    pixels = [noise((1, 2, 4, 64, 64), seed=started.toordinal())]
    return visor.write_sample(folder / "a.vsr", pixels, created=started.isoformat(), compressors=None)


def mirror(source, folder, name=None, keep_times=True):
    target, copy = folder / (name or source.name), shutil.copy2 if keep_times else shutil.copy
    if source.is_dir():
        return shutil.copytree(source, target, copy_function=copy, dirs_exist_ok=True)
    copy(source, target)
    return target


def remove(path):
    shutil.rmtree(path) if path.is_dir() else path.unlink()


def files(path):
    return sorted(file for file in (path, *path.rglob("*")) if file.is_file())


def image_in(path):
    """A file of pixels."""
    return max(files(path), key=lambda file: (file.stat().st_size, file))


def rot(path):
    """One bit among the pixels, with size and mtime as they were."""
    flip_bit(image := image_in(path), image.stat().st_size * 6 // 10 if image.suffix else 100)
    return image


def punch(path):
    """As a copy in several streams leaves it: with its size and its mtime."""
    image = image_in(path)
    before = image.stat()
    patch(image, before.st_size // 3 // 4096 * 4096 + 4096, bytes(8192))
    os.utime(image, ns=(before.st_atime_ns, before.st_mtime_ns))
    return image


def shift_times(path, seconds=3600):
    for file in files(path):
        os.utime(file, ns=(0, file.stat().st_mtime_ns + seconds * 10**9))


def failing_reads():
    """While it is entered, a full read in this process meets a bad disk."""
    return mock.patch.object(Files, "sweep", side_effect=OSError(errno.EIO, "Input/output error"))
