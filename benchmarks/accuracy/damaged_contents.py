"""The kinds of damage that leave every remaining file readable: lost files and frames, and contradictions."""

import json
import shutil
from struct import pack

import h5py

from benchmarks.accuracy import harm, originals, specimens
from benchmarks.accuracy.case import Group, Kind
from benchmarks.accuracy.originals import LARGE_STACK, LAYOUTS, planned_run
from ingestd.samples.luxendo import write_image

_LSM_SIZE_Z = 16  # its offset in the CZ block


def _any_place(case):
    return case.between(0, 2), case.between(0, 1)


def _lose_linked_image(case):
    planned_run(case, sidecars=False).write().path(*_any_place(case)).unlink()


def _lose_images_beside_sidecars(case):
    run = planned_run(case, sidecars=True).write(main=False)
    pattern = case.in_turn(("*_0_obj*/*1", "*/*0", "*/*2", "*channel_1*/*", "*/*")) + ".lux.h5"
    for path in list(run.folder.glob(f"raw/{pattern}")):
        path.unlink()
    return pattern


def _lose_image_in_a_series(case):
    planned_run(case, sidecars=False).write(main=False).path(1, case.between(0, 1)).unlink()


def _lose_linked_pixels(case):
    with h5py.File(planned_run(case).write().path(*_any_place(case)), "a") as file:
        del file["Data"]
        file["Data"] = h5py.ExternalLink("pixels.h5", "Data")


def _lose_selected_image(sample):
    shutil.rmtree(sample / "visor_raw_images/slice_1_10x_1.zarr")


def _lose_written_slice(case):
    sample = originals.visor_sample(case, [originals.visor_pixels(case) for _ in range(2)])
    shutil.rmtree(sample / f"visor_raw_images/slice_{case.in_turn((1, 2))}_10x.zarr")


def _lose_shard(write):
    return lambda case: case.any_of(originals.raw_shards(write(case))).unlink()


def _lose_every_compressed_shard(case):
    pixels = originals.visor_pixels(case)
    image = originals.add_compressed_image(case, originals.visor_sample(case, [pixels]), pixels)
    shutil.rmtree(image / "0/c")


def _zero_luxendo_frames(case):
    pixels, count = specimens.camera(case, LARGE_STACK), case.any_of((1, 1, 2, 7))
    first = case.any_of((0, case.between(1, 50), case.between(1, 50), len(pixels) - count))
    pixels[first : first + count] = 0
    layouts = {**LAYOUTS, "gzip": originals.FILTERS["gzip"]}
    layout = case.in_turn(list(layouts))
    run = planned_run(case, LARGE_STACK, channels=("0",), storage=layouts[layout], picture=lambda *_: pixels)
    run.write((0,))
    return f"{count} from frame {first}, {layout}"


def _leave_chunks_unwritten(case):
    with h5py.File(planned_run(case).write().path(*_any_place(case)), "a") as file:
        pixels, written = file.pop("Data")[:], case.in_turn((4, 8))
        file.create_dataset("Data", pixels.shape, pixels.dtype, chunks=(4, 64, 64))[:written] = pixels[
            :written
        ]


def _zero_visor_frames(case):
    # Never the last ones: that is what a short stack looks like.
    pixels, first, count = originals.visor_pixels(case), case.between(1, 36), case.in_turn((1, 2, 7))
    pixels[case.between(0, 1), :, first : first + count] = 0
    originals.visor_sample(case, [pixels])
    return f"{count} from frame {first}"


def _drop_visor_chunks(case):
    pixels, z = originals.visor_pixels(case), case.in_turn((0, 16, 32))
    stack, tiles = case.between(0, 1), case.random.permutation(4)[: case.between(1, 3)]
    for y, x in (divmod(tile, 2) for tile in tiles):
        # zarr stores no chunk that is all zero.
        pixels[stack, :, z : z + 16, 32 * y : 32 * y + 32, 32 * x : 32 * x + 32] = 0
    originals.visor_sample(case, [pixels])
    return f"{len(tiles)} of 4 chunks from frame {z}"


def _with_metadata(edit):
    def write(case):
        run, place = planned_run(case).write(), _any_place(case)
        document = run.document(*place)
        edit(case, document["processingInformation"])
        write_image(run.path(*place), run.pixels(*place), document, sidecar=run.sidecars)

    return write


def _drop_stamps(case, info):
    stamps = info["acquisition"][0]["time_stamps"]
    del stamps[case.between(3, len(stamps) - 1) :]


def _claim_more_planes(case, info):
    info["acquisition"][0]["number_planes"] += case.between(1, 20)


def _claim_another_size(case, info):
    info["image_size_vx"][case.in_turn(("depth", "height", "width"))] += case.between(1, 20)


def _overwrite_with_a_neighbour(case):
    run = planned_run(case).write()
    shutil.copyfile(run.path(*case.in_turn(((0, 0), (1, 1)))), run.path(1, 0))


def _contradict_in_the_sidecar(case):
    run = planned_run(case, sidecars=True).write()
    sidecar = run.path(1).with_suffix("").with_suffix(".json")
    sidecar.write_text(json.dumps(run.document(*case.in_turn(((2, 0), (1, 1))))))


def _leave_open_for_writing(case):
    run, place = planned_run(case).write(), _any_place(case)
    with h5py.File(run.path(*place), "w", libver="latest") as file:
        file["metadata"] = json.dumps(run.document(*place))
        file.create_dataset("Data", data=run.pixels(*place), chunks=(4, 64, 64))
        file.flush()
        as_the_writer_died = run.path(*place).read_bytes()
    run.path(*place).write_bytes(as_the_writer_died)


def _abort_lsm_stack(case):
    pixels = specimens.confocal(case, (2, 5, 256, 256), "uint8")
    originals.lsm_of(case, pixels, header={_LSM_SIZE_Z: pack("<i", case.between(6, 40))})


def _abandon_lsm(case):
    return harm.abandon(case, originals.real_lsm(case).path)


def _abandon_run(case):
    """In its last image and before the main file, so that only the leftover tells."""
    return harm.abandon(case, planned_run(case, channels=("0",), sidecars=False).write(main=False).path(2))


def _abandon_sample(case):
    return harm.abandon(case, originals.raw_shards(originals.visor_sample(case))[-1])


KINDS = [
    Kind(Group.LOST, "luxendo", "lost image that the main file links to", 6, _lose_linked_image),
    Kind(Group.LOST, "luxendo", "lost images whose sidecars remain", 10, _lose_images_beside_sidecars),
    Kind(Group.LOST, "luxendo", "lost image in a series", 2, _lose_image_in_a_series),
    Kind(Group.LOST, "luxendo", "lost file that Data links to", 2, _lose_linked_pixels),
    Kind(
        Group.LOST,
        "visor",
        "lost selected image, real",
        2,
        lambda case: _lose_selected_image(originals.real_visor(case)),
    ),
    Kind(Group.LOST, "visor", "lost selected image, written", 2, _lose_written_slice),
    Kind(Group.LOST, "visor", "lost shard, real", 4, _lose_shard(originals.real_visor)),
    Kind(Group.LOST, "visor", "lost shard, written", 4, _lose_shard(originals.visor_sample)),
    Kind(Group.LOST, "visor", "lost every shard of a compressed image", 2, _lose_every_compressed_shard),
    Kind(Group.FRAMES, "luxendo", "zero frames", 12, _zero_luxendo_frames),
    Kind(Group.FRAMES, "luxendo", "unwritten chunks", 2, _leave_chunks_unwritten),
    Kind(Group.FRAMES, "visor", "zero frames", 6, _zero_visor_frames),
    Kind(Group.FRAMES, "visor", "frames that lack chunks", 6, _drop_visor_chunks),
    Kind(Group.METADATA, "luxendo", "fewer stamps than planes", 3, _with_metadata(_drop_stamps)),
    Kind(Group.METADATA, "luxendo", "number_planes above the depth", 3, _with_metadata(_claim_more_planes)),
    Kind(Group.METADATA, "luxendo", "image_size_vx is not the size", 3, _with_metadata(_claim_another_size)),
    Kind(Group.METADATA, "luxendo", "image under another's name", 4, _overwrite_with_a_neighbour),
    Kind(Group.METADATA, "luxendo", "sidecar of another image", 2, _contradict_in_the_sidecar),
    Kind(Group.METADATA, "luxendo", "left open for writing", 2, _leave_open_for_writing),
    Kind(Group.METADATA, "lsm", "fewer planes than the header says", 3, _abort_lsm_stack),
    Kind(Group.TRANSFER, "lsm", "dead transfer", len(harm.LEFTOVERS), _abandon_lsm),
    Kind(Group.TRANSFER, "luxendo", "dead transfer", len(harm.LEFTOVERS), _abandon_run),
    Kind(Group.TRANSFER, "visor", "dead transfer", 4, _abandon_sample),
]
