"""The kinds of damage that hit one file blindly: each harm, on each sort of original."""

import os
from functools import partial

from benchmarks.accuracy import harm, originals
from benchmarks.accuracy.case import Group, Kind


def _kinds(group, word, damage, victims):
    for format, name, count, original in victims:
        yield Kind(
            group, format, f"{word}, {name}", count, lambda case, write=original: damage(case, write(case))
        )


def _filtered(options):
    return partial(originals.raw_luxendo, storage=options | {"chunks": (16, 64, 64)})


def _cut_real_shard(case):
    path = case.any_of(originals.raw_shards(originals.real_visor(case)))
    os.truncate(path, case.between(1, path.stat().st_size - 1))
    return str(path.relative_to(case.folder))


def _cut_main_file(case):
    path = originals.planned_run(case).write().write_main()
    os.truncate(path, case.between(1, path.stat().st_size - 1))


_LZW = partial(originals.lsm, lzw=True)
_ONE_OF_EACH = [
    ("lsm", "real", 8, originals.real_lsm),
    ("lsm", "written", 4, originals.lsm),
    ("lsm", "LZW", 2, _LZW),
    ("lsm-tiff", "written", 3, originals.lsm_1994),
    ("luxendo", "raw", 5, originals.raw_luxendo),
    ("luxendo", "processed", 3, originals.processed_luxendo),
    ("luxendo", "LZ4", 1, _filtered(originals.FILTERS["LZ4"])),
    ("visor", "written", 3, originals.visor_shard),
]
_FOR_HOLES = [
    *(("lsm", f"real {name}", 8, partial(originals.real_lsm, name=name)) for name in originals.REAL_LSM),
    *(
        ("lsm", f"{dtype}, {words}", 6, partial(originals.lsm, dtype=dtype, thumbnails=thumbnails))
        for dtype in ("uint8", "uint16")
        for words, thumbnails in (("thumbnails", "before"), ("no thumbnails", None))
    ),
    ("lsm", "photon counting", 4, partial(originals.lsm, detector="counting")),
    ("lsm", "LZW", 8, _LZW),
    ("lsm-tiff", "written", 10, originals.lsm_1994),
    *(
        ("luxendo", f"{stage}, {layout}", count, partial(write, storage=storage))
        for stage, count, write in (
            ("raw", 5, originals.raw_luxendo),
            ("processed", 4, originals.processed_luxendo),
        )
        for layout, storage in originals.LAYOUTS.items()
    ),
    *(("luxendo", name, 2, _filtered(options)) for name, options in originals.FILTERS.items()),
    ("visor", "compressed", 10, partial(originals.visor_shard, compressed=True)),
    ("visor", "uncompressed", 10, partial(originals.visor_shard, compressed=False)),
]
_BY_DECODER = {
    "lzw": [("lsm", "LZW", 6, _LZW)],
    "hdf5": [("luxendo", name, 4, _filtered(options)) for name, options in originals.FILTERS.items()],
    "blosc": [("visor", "blosc", 6, partial(originals.visor_shard, compressed=True))],
}

KINDS = [
    *_kinds(Group.CUT, "cut", harm.cut, _ONE_OF_EACH),
    Kind(Group.CUT, "visor", "cut, real", 4, _cut_real_shard),
    Kind(Group.CUT, "luxendo", "cut, main file", 2, _cut_main_file),
    *_kinds(Group.ALIGNED_TAIL, "aligned zero tail", partial(harm.zero_tail, aligned=True), _ONE_OF_EACH),
    *_kinds(Group.TAIL, "zero tail", partial(harm.zero_tail, aligned=False), _ONE_OF_EACH),
    *_kinds(Group.HOLE, "hole", harm.hole, _FOR_HOLES),
    *(
        kind
        for decoder, victims in _BY_DECODER.items()
        for kind in _kinds(Group.UNDECODABLE, "undecodable", partial(harm.garble, decoder=decoder), victims)
    ),
]
