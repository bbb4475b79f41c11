"""What runs in a worker process or on a compute node: a spec goes in, and a result comes out."""

from __future__ import annotations

import math
import os
import pickle
import signal
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol

from ingestd.convert import ConvertError, DamagedSource, NoRoom, provenance
from ingestd.convert.request import Request, Split
from ingestd.lifecycle.facts import Holdup
from ingestd.model import OutputContents
from ingestd.system.workers import Worker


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


class Attempt(Protocol):
    """An executor's view of the job that it runs."""

    request: Request
    handle: str | None

    def wanted(self) -> bool: ...

    def advanced(self) -> None: ...

    def is_cancelled(self) -> bool: ...

    def save_handle(self, handle: str) -> None: ...

    def waits(self, holdup: Holdup | None, reason: str) -> None: ...


class Executor(Protocol):
    worker: Worker  # on this host, for reading the source

    def execute(self, attempt: Attempt) -> Result | None:
        """None if the attempt stopped being wanted."""

    def rest(self) -> None:
        """Let go of what an idle executor does not need."""


def run(spec: Spec, tick: Callable[[int], None] = lambda size: None) -> Result:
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


def run_on_node(spec: Spec, answer: Path) -> None:
    # submitit ignores SIGTERM and requeues on its own signal. Retries are ours, so just end.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGUSR2, signal.SIG_IGN)
    partial = answer.with_suffix(".partial")
    partial.write_bytes(pickle.dumps(run(spec)))
    os.replace(partial, answer)
