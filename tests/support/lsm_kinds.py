import tifffile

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
