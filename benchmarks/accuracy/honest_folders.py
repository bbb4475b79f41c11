"""Whole experiments whose design, or what people and tools did around them, looks like loss."""

import shutil
import unicodedata

from benchmarks.accuracy import harm, originals, specimens
from benchmarks.accuracy.case import Group, Kind
from benchmarks.accuracy.originals import LARGE_STACK, planned_run
from ingestd.samples.visor import write_json


class _CameraPerChannel(originals.Run):
    cameras = ("long", "short")

    def path(self, time, channel=0, stack=0):
        return super().path(time, channel, stack).with_name(f"Cam_{self.cameras[channel]}_{time:05}.lux.h5")

    def document(self, time, channel=0, stack=0):
        document = super().document(time, channel, stack)
        for part in (document["processingInformation"], document["processingInformation"]["acquisition"][0]):
            part["camera"] = self.cameras[channel]
        return document


def _camera_per_channel(case):
    planned_run(case, design=_CameraPerChannel).write(main=case.in_turn((True, False)))


def _planned_gaps(case):
    run = planned_run(case, (4, 64, 64))
    for channel, times in enumerate((range(7), case.in_turn(((0, 3, 6), (0,), (6,), (0, 1, 2), (1, 3, 5))))):
        for time in times:
            run.write_place(time, channel)
    run.write_main()


def _mask_in_analysis(case):
    mask = (specimens.fused(case, LARGE_STACK) > 300).astype("uint16")
    originals.add_processed(planned_run(case).write(), mask, "analysis/nuclei.lux.h5")


def _processed_deleted(case):
    shutil.rmtree(originals.processed_luxendo(case).path.parents[1])


def _decompose(path):
    path.rename(path.with_name(unicodedata.normalize("NFD", path.name)))


def _run_through_a_mac(case):
    run = planned_run(case, stacks=(case.in_turn(("0-côté", "0-Rücken")),)).write()
    for folder in list(run.folder.glob("raw/*")):
        _decompose(folder)


def _sample_through_a_mac(case):
    raw, name = originals.visor_sample(case) / "visor_raw_images", case.in_turn(("côté", "Rücken"))
    write_json(raw / "selected.json", [{"name": f"slice_1_10x_{name}", "channels": ["488"]}])
    _decompose((raw / "slice_1_10x.zarr").rename(raw / f"slice_1_10x_{name}.zarr"))


def _unselected_take(case):
    sample, aborted = originals.visor_sample(case), originals.visor_pixels(case)
    aborted[1] = aborted[0, :, case.in_turn((48, 20, 0)) :] = 0
    originals.add_visor_image(case, sample / "visor_raw_images/slice_1_10x_1.zarr", aborted)


def _raw_deleted_after_compression(case):
    pixels = originals.visor_pixels(case)
    sample = originals.visor_sample(case, [pixels])
    originals.add_compressed_image(case, sample, pixels)
    shutil.rmtree(sample / case.in_turn(("visor_raw_images/slice_1_10x.zarr", "visor_raw_images")))


def _add_viewer_cache(case, path):
    path.with_name(f".{path.name}.bfmemo").write_bytes(case.random.bytes(20_000))


_FINISHED_FILES = {
    "lsm": lambda case: originals.real_lsm(case).path,
    "luxendo": lambda case: planned_run(case, channels=("0",)).write().path(2),
    "visor": lambda case: originals.raw_shards(originals.visor_sample(case))[-1],
}


def _beside_a_finished_file(format, name, count, add):
    return Kind(Group.UNTIDY, format, name, count, lambda case: add(case, _FINISHED_FILES[format](case)))


KINDS = [
    Kind(Group.UNTIDY, "luxendo", "one camera for each channel", 4, _camera_per_channel),
    Kind(Group.UNTIDY, "luxendo", "planned gaps", 5, _planned_gaps),
    Kind(Group.UNTIDY, "luxendo", "mask in analysis", 3, _mask_in_analysis),
    Kind(Group.UNTIDY, "luxendo", "processed deleted", 3, _processed_deleted),
    Kind(Group.UNTIDY, "luxendo", "decomposed accents", 2, _run_through_a_mac),
    Kind(Group.UNTIDY, "visor", "decomposed accents", 2, _sample_through_a_mac),
    Kind(Group.UNTIDY, "visor", "unselected aborted take", 3, _unselected_take),
    Kind(Group.UNTIDY, "visor", "raw deleted after compression", 4, _raw_deleted_after_compression),
    _beside_a_finished_file("lsm", "leftover beside its file", len(harm.LEFTOVERS), harm.add_leftover),
    _beside_a_finished_file("luxendo", "leftover beside its file", len(harm.LEFTOVERS), harm.add_leftover),
    _beside_a_finished_file("visor", "leftover beside its file", 3, harm.add_leftover),
    _beside_a_finished_file("lsm", "viewer's cache", 2, _add_viewer_cache),
    _beside_a_finished_file("luxendo", "viewer's cache", 2, _add_viewer_cache),
]
