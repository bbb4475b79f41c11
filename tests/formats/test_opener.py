import os
import threading

from ingestd.formats import opener
from ingestd.samples import visor
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import noise
from tests.support.reading import inspect
from tests.support.site import files_opened


def test_on_a_slow_share_files_are_opened_ahead_and_still_only_once(tmp_path, monkeypatch):
    experiments = [
        Run(tmp_path / "run").write(range(12)).folder,
        visor.write_sample(tmp_path / "a.vsr", [noise((6, 4, 2, 8, 8))]),
    ]
    expected = [inspect(path) for path in experiments]
    threads, warm = [], opener._open_and_warm
    monkeypatch.setattr(opener, "_SLOW_SECONDS", 0)
    monkeypatch.setattr(
        opener, "_open_and_warm", lambda path: (threads.append(threading.current_thread()), warm(path))[1]
    )
    descriptors = len(os.listdir("/proc/self/fd"))
    assert [inspect(path) for path in experiments] == expected
    assert len(os.listdir("/proc/self/fd")) == descriptors
    assert len(threads) > 40
    with files_opened(tmp_path) as opened:
        inspect(experiments[0])
    assert len(opened) == len(set(opened)) == 25
