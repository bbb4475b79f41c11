"""Whether the usual library decodes a chunk: decoders.py NAME PATH OFFSET SIZE, which prints the answer.

It is a process of its own, because a decoder may crash on damaged input."""

import sys
from pathlib import Path


def lzw(_path, chunk):
    from imagecodecs import lzw_decode

    return lambda: lzw_decode(chunk)


def blosc(_path, chunk):
    from numcodecs import Blosc

    return lambda: Blosc().decode(chunk)


def hdf5(path, _chunk):
    import h5py
    import hdf5plugin  # noqa: F401 - registers the filters

    data = h5py.File(path)["Data"]
    return lambda: data[:]


if __name__ == "__main__":
    name, path, offset, size = sys.argv[1:]
    # Prepared outside the `try`, so that a missing library cannot pass for damage.
    decode = globals()[name](path, Path(path).read_bytes()[int(offset) :][: int(size)])
    try:
        decode()
    except (OSError, RuntimeError, ValueError):
        print("refused")
    else:
        print("decoded")
