import struct

import tifffile

from ingestd.samples.lsm import Lsm
from ingestd.samples.pictures import noise
from tests.support.reading import patch

# By scan type: the shape (t, c, z, y, x) and the data type of a file of that kind.
SCAN_TYPES = {
    0: ((1, 2, 5, 20, 24), "uint8"),
    1: ((1, 2, 7, 1, 24), "uint16"),
    2: ((30, 2, 1, 1, 24), "uint8"),
    3: ((4, 2, 1, 20, 24), "uint16"),
    4: ((3, 2, 7, 1, 24), "uint8"),
    5: ((30, 2, 1, 1, 3), "float32"),
    6: ((3, 2, 4, 20, 24), "uint16"),
    7: ((3, 2, 2, 5, 24), "uint8"),
    8: ((1, 2, 7, 1, 24), "uint8"),
    9: ((3, 2, 7, 1, 24), "uint16"),
    10: ((6, 2, 1, 1, 500), "uint8"),
}


def entry_of(path, tag, page=0):
    """Where a directory entry lies, by tifffile's account."""
    with tifffile.TiffFile(path, is_lsm=False) as tiff:
        return tiff.pages[page].tags[tag].offset


def table_of(path, tag, page=0):
    with tifffile.TiffFile(path, is_lsm=False) as tiff:
        return tiff.pages[page].tags[tag].valueoffset


def with_directories(path, count, loop=False):
    path = Lsm(noise((1, 1, 1, 8, 8), "uint8"), thumbnails=None).write(path)
    start = path.stat().st_size
    patch(path, entry_of(path, 34412) + 12, struct.pack("<I", start))
    with path.open("ab") as file:
        for number in range(1, count + 1):
            following = start + 18 * number if number < count else start * loop
            file.write(struct.pack("<HHHIII", 1, 254, 4, 1, 1, following))
    return path
