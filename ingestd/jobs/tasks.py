"""What runs in a worker process or on a compute node: a spec goes in, and a result comes out."""

from __future__ import annotations

import math
import os
import pickle
import signal
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from ingestd.convert import ConvertError, DamagedSource, NoRoom, provenance
from ingestd.convert.request import Request, Split
from ingestd.fixity.files import FileChanged, Files, WantedFile
from ingestd.fixity.throttle import Throttle
from ingestd.lifecycle.facts import Holdup
from ingestd.model import FileStat, Listing, OutputContents, Reading
from ingestd.system.workers import Tick


class Spec(NamedTuple):
    request: Request
    split_above: float = math.inf
    split: Split | None = None
    part: int | None = None  # with `split`: the image to write, or None to finish the store


class Result(NamedTuple):
    output: Path | None = None
    split: Split | None = None
    error: str | None = None
    permanent: bool = False
    lost: bool = False  # the worker died, which says nothing of the job, so it runs again at once
    log: str = ""
    damaged: bool = False  # the fault lies in the source
    holdup: Holdup | None = None  # the fault lies in the world, so the job waits
    contents: OutputContents | None = None  # of the output
    readings: Sequence[Reading] = ()


class Portion(NamedTuple):
    """Some files of a full read."""

    root: Path
    listing: Listing
    files: Sequence[FileStat]
    mb_per_second: float


def read(portion: Portion, tick: Tick = lambda size=0: None) -> Result:
    files, pace = Files(portion.root, portion.listing), Throttle(portion.mb_per_second, lambda: False)
    done: list[Reading] = []

    def paced(size: int = 0, /) -> None:
        pace.consumed(size)
        tick(size)

    for stat in portion.files:
        outcome = files.read(WantedFile(stat, due=True, if_touched=False), paced)
        if isinstance(outcome, FileChanged):
            return Result(error=f"{stat.path} is not as the catalogue knows it", readings=done)
        if isinstance(outcome, OSError):
            return Result(error=f"{outcome.filename} cannot be read: {outcome.strerror}", readings=done)
        done.append(outcome)
    return Result(readings=done)


def convert(spec: Spec, tick: Callable[[int], None] = lambda size: None) -> Result:
    from ingestd.convert.conversion import Conversion

    # Only a tick with a size is passed on to the caller.
    conversion, result = Conversion(spec.request, lambda done, total: tick(1)), Result()
    try:
        if spec.split is None:
            made = conversion.run(spec.split_above)
            result = Result(split=made) if isinstance(made, Split) else Result(made)
        elif spec.part is None:
            result = Result(conversion.finish(spec.split))
        else:
            conversion.run_part(spec.part)
        if result.output:
            result = result._replace(
                contents=provenance.contents(result.output)._replace(files=conversion.files)
            )
    except NoRoom as error:
        result = Result(error=str(error), holdup=Holdup.ROOM)
    except ConvertError as error:
        result = Result(error=str(error), permanent=error.permanent, damaged=isinstance(error, DamagedSource))
    except Exception as error:
        conversion.log.append(traceback.format_exc())
        result = Result(error=f"the converter raised {error!r:.300}")
    return result._replace(log="\n".join(conversion.log))


def run_on_node(spec: Spec | Portion, answer: Path) -> None:
    # submitit ignores SIGTERM and requeues on its own signal. Retries are ours, so just end.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGUSR2, signal.SIG_IGN)
    partial = answer.with_suffix(".partial")
    partial.write_bytes(pickle.dumps(read(spec) if isinstance(spec, Portion) else convert(spec)))
    os.replace(partial, answer)
