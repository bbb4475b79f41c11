"""Inspecting in this process, and doing damage."""

import os
from contextlib import contextmanager

from ingestd import formats
from ingestd.formats.base import Source
from ingestd.watch.finder import Coverage
from ingestd.watch.locate import locate


def source_of(path, **options):
    ((tree, listing),) = locate(path, Coverage())
    return Source(tree.path, listing, **options)


def inspect(path, **options):
    return formats.inspect(source_of(path, **options))


def recording(path, **options):
    """The only recording of an experiment in which nothing at all is found."""
    inspection = inspect(path, **options)
    assert list(inspection.findings) == []
    (only,) = inspection.recordings
    return only


def expect(path, state, code, *words, severity=None, **options):
    inspection = inspect(path, **options)
    matches = [f for f in inspection.findings if f.code == code and all(word in f.message for word in words)]
    assert matches, inspection.findings
    assert inspection.state == state, inspection.findings
    assert severity in (None, matches[0].severity)
    return matches[0]


@contextmanager
def images(path):
    source = source_of(path)
    with formats.FORMATS[source.listing.format].reader.images(source) as found:
        yield found


def pixels(path):
    with images(path) as found:
        return [image.read(tuple(slice(0, size) for size in image.shape)) for image in found]


def patch(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset, os.SEEK_SET if offset >= 0 else os.SEEK_END)
        file.write(data)


def cut(path, fraction):
    os.truncate(path, int(os.path.getsize(path) * fraction))


def zero_from(path, fraction):
    size = os.path.getsize(path)
    cut(path, fraction)
    os.truncate(path, size)


def flip_bit(path, offset=-5000):
    """As a failing disk does: size and mtime stay."""
    before = os.stat(path)
    patch(path, offset, bytes([path.read_bytes()[offset] ^ 1]))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
