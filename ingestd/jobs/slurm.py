"""Running a job on Slurm. Its state is asked of `squeue` and read from files, since `sacct` may be off."""

from __future__ import annotations

import json
import pickle
import re
import shutil
import subprocess
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ingestd.config import ConfigError, Slurm
from ingestd.convert import NoRoom
from ingestd.convert.request import Request, Split
from ingestd.jobs.attempt import Attempt, Keep
from ingestd.jobs.tasks import Portion, Result, Spec, run_on_node
from ingestd.lifecycle.facts import Holdup
from ingestd.system.workers import Worker

MAX_ARRAY = 1000  # Slurm's default MaxArraySize is 1001
_LEAST_ROOM = 64 << 10  # with less, a task may be unable even to say that the disk is full
_OVER = {
    "COMPLETED",
    "CANCELLED",
    "FAILED",
    "TIMEOUT",
    "OUT_OF_MEMORY",
    "NODE_FAIL",
    "BOOT_FAIL",
    "DEADLINE",
    "PREEMPTED",
}
# Slurm's reasons for which only a person can let a job start.
_NEVER = re.compile(
    r"Partition(Time|Node)Limit|PartitionConfig|BadConstraints|Invalid|NotAllowed|NeverSatisfied|MaxMemPerLimit"
    r"|PerJob|PerNode|QOSMin|requeued.held|HoldMaxRequeue"
)
_DOWN = "Slurm's controller does not answer"


class SlurmStatus(NamedTuple):
    """Of a job, or of its array's tasks. Both are empty if it has vanished."""

    states: set[str]
    reasons: set[str]  # of those that are pending

    def holdup(self, job: str) -> tuple[Holdup | None, str]:
        if "RUNNING" in self.states or not (reasons := ", ".join(sorted(self.reasons - {"None", ""}))):
            return None, ""
        return Holdup.NEVER if _NEVER.search(reasons) else Holdup.TURN, f"Slurm holds job {job}: {reasons}"


class Queue:
    """What `squeue` said last. A runner's jobs share it, so it asks the controller once a poll."""

    def __init__(self, settings: Slurm) -> None:
        try:
            import submitit  # noqa: F401
        except ImportError:
            raise ConfigError("convert.executor: Slurm needs ingestd's `slurm` extra; install it") from None
        if absent := [name for name in ("sbatch", "squeue", "scancel") if not shutil.which(name)]:
            raise ConfigError(f"convert.executor: {absent[0]} is not on the PATH; install Slurm's client")
        self.settings = settings
        self._lock = threading.Lock()
        self._asked_at = 0.0
        self._jobs: dict[str, SlurmStatus] | None = None

    def sighting(self, job: str, since: float) -> SlurmStatus | None:
        """As seen after `since`. None if Slurm does not answer."""
        with self._lock:
            if self._asked_at <= since:
                self._asked_at = time.monotonic()
                listing = _call("squeue", "--noheader", "--all", "--me", "--states=all", "--format=%F %T %r")
                self._jobs = None if listing is None else _parsed(listing)
            return None if self._jobs is None else self._jobs.get(job, SlurmStatus(set(), set()))


def _parsed(listing: str) -> dict[str, SlurmStatus]:
    jobs: dict[str, SlurmStatus] = {}
    for line in listing.splitlines():
        id, state, reason, *_ = *line.split(maxsplit=2), "", "", ""
        seen = jobs.setdefault(id, SlurmStatus(set(), set()))
        seen.states.add(state)
        seen.reasons.update([reason.strip()] * (state == "PENDING"))
    return jobs


def _call(*arguments: str) -> str | None:
    try:
        return subprocess.run(arguments, capture_output=True, text=True, check=True, timeout=60).stdout
    except (OSError, subprocess.SubprocessError):
        return None


class Cluster:
    def __init__(self, queue: Queue, output: Path) -> None:
        self._queue, self._settings, self._output = queue, queue.settings, output
        self.worker, self.portion_bytes = Worker(nice=10), queue.settings.split_gb * 1e9

    def rest(self) -> None:
        self.worker.close()

    def convert(self, attempt: Attempt, request: Request) -> Result | None:
        return self._in_a_folder(attempt, lambda folder: self._conversion(attempt, folder, request))

    def read(self, attempt: Attempt, portions: Sequence[Portion], keep: Keep) -> Result | None:
        def arrays(folder: Path) -> Result | None:
            adopted, results = json.loads(attempt.handle or "{}"), list[Result]()
            for start in range(0, len(portions), MAX_ARRAY):
                result = self._step(attempt, folder, f"read{start}", portions[start : start + MAX_ARRAY])
                if result is None:
                    return None  # with nothing kept, whoever takes it up makes the same portions
                results.append(result)
                if result.error:
                    break
            if adopted:  # what another read has done meanwhile may have left tasks over
                self._cancel(list(adopted.values()))
            keep([reading for result in results for reading in result.readings])
            return (results or [Result()])[-1]._replace(log="\n".join(result.log for result in results))

        return self._in_a_folder(attempt, arrays)

    def _in_a_folder(self, attempt: Attempt, steps: Callable[[Path], Result | None]) -> Result | None:
        """After a restart this runs again, and finds the steps that are done by their answers."""
        self.rest()  # there may be a hundred of us, each waiting for hours
        result = steps(folder := self._output / ".ingestd" / attempt.token)
        if result is not None or attempt.cancelled:
            shutil.rmtree(folder, ignore_errors=True)
        return result

    def _conversion(self, attempt: Attempt, folder: Path, request: Request) -> Result | None:
        first = self._step(attempt, folder, "begin", [Spec(request, self._settings.split_gb * 1e9)])
        if first is None or first.split is None:
            return first
        logs = [first.log]
        for name, specs in _later_steps(first.split):
            result = self._step(attempt, folder, name, specs)
            if result is None or result.error or result.output:
                return result and result._replace(log="\n".join([*logs, result.log]).strip())
            logs.append(result.log)
        return Result(error="the last task named no output")

    def _step(
        self, attempt: Attempt, folder: Path, name: str, specs: Sequence[Spec | Portion]
    ) -> Result | None:
        answers = [folder / f"{name}-{index}.result" for index in range(len(specs))]
        submitted: dict[str, str] = json.loads(attempt.handle or "{}")
        while name not in submitted:
            if not attempt.wanted():
                return None
            try:
                submitted[name] = self._submit(folder, specs, answers)
            except Exception as error:  # submitit wraps sbatch's refusal in several types
                refusal = self._refusal(error)
                if not (refusal.holdup and submitted):
                    return refusal
                # Here, and not in our queue, it keeps what the earlier steps have done.
                attempt.waits(refusal.holdup, refusal.error or "")
                self._pause(attempt)
            else:
                attempt.save_handle(json.dumps(submitted))
        job = submitted[name]
        if (states := self._wait(attempt, job, answers)) is None:
            if attempt.cancelled:
                self._cancel(list(submitted.values()))
            return None
        results: list[Result] = [pickle.loads(answer.read_bytes()) for answer in answers if answer.exists()]
        log = "\n".join([f"Slurm job {job}", *(result.log for result in results if result.log)])
        readings = [reading for result in results for reading in result.readings]
        if len(results) < len(answers):
            if shutil.disk_usage(self._output).free < _LEAST_ROOM:
                return Result(error=f"the disk of {self._output} is full", holdup=Holdup.ROOM)
            ending = ", ".join(sorted(states - {"COMPLETED"})) or "without a result"
            why = f"ended {ending}" if states else "vanished from the queue"
            return Result(
                error=f"Slurm job {job} {why}", log=f"{log}\n{_output_of(folder, job)}", readings=readings
            )
        return next((result for result in results if result.error), results[0])._replace(
            log=log, readings=readings
        )

    def _submit(self, folder: Path, specs: Sequence[Spec | Portion], answers: Sequence[Path]) -> str:
        import submitit

        settings = self._settings
        executor = submitit.SlurmExecutor(folder)
        parameters: dict[str, Any] = {
            "job_name": f"ingestd-{folder.name}",
            "partition": settings.partition,
            "account": settings.account,
            "time": settings.time_minutes,
            "mem": f"{int(settings.memory_gb * 1024)}M",
            "cpus_per_task": settings.cpus,
            "additional_parameters": settings.options or None,
        }
        executor.update_parameters(
            **{key: value for key, value in parameters.items() if value is not None},
            array_parallelism=settings.max_jobs,
            stderr_to_stdout=True,
            signal_delay_s=0,
        )
        jobs = executor.map_array(run_on_node, specs, answers)
        return jobs[0].job_id.partition("_")[0]

    def _wait(self, attempt: Attempt, job: str, answers: Sequence[Path]) -> set[str] | None:
        """The states that the job ended in: none if it vanished, and None if it is no longer wanted."""
        since, over_at, said = time.monotonic(), None, None
        while not all(answer.exists() for answer in answers):
            seen, since = self._queue.sighting(job, since), time.monotonic()
            holdup = seen.holdup(job) if seen else (Holdup.SLURM, _DOWN)
            if holdup != said or not seen:
                attempt.waits(*(said := holdup))
            if seen and seen.states <= _OVER:
                # A network file system can show the node's answer late.
                over_at = over_at or since
                if since - over_at > (1 if seen.states - {"COMPLETED"} else 6) * self._settings.poll_seconds:
                    return seen.states
            if not self._pause(attempt):
                return None
        return {"COMPLETED"}

    def _pause(self, attempt: Attempt) -> bool:
        """Return whether it is still wanted."""
        until = time.monotonic() + self._settings.poll_seconds
        while attempt.wanted() and time.monotonic() < until:
            time.sleep(min(0.1, self._settings.poll_seconds))
        return attempt.wanted()

    def _refusal(self, error: Exception) -> Result:
        words = f"Slurm did not take the job: {' '.join(str(error).split())[-300:]}"
        if isinstance(error, OSError) and error.errno in NoRoom.ERRORS:
            return Result(error=f"the output cannot be written: {error}", holdup=Holdup.ROOM)
        if re.search(r"Submit\w*Limit", str(error)):
            return Result(error=words, holdup=Holdup.TURN)
        if "slurm controller" in words.lower() or self._queue.sighting("", time.monotonic()) is None:
            return Result(error=_DOWN, holdup=Holdup.SLURM)
        return Result(error=words)

    def _cancel(self, jobs: list[str]) -> None:
        """Wait until they have let go of the staging folder, so that it can be swept."""
        _call("scancel", *jobs)
        for _ in range(30):
            if not (seen := self._queue.sighting(jobs[-1], time.monotonic())) or seen.states <= _OVER:
                return
            time.sleep(1)


def _later_steps(split: Split) -> list[tuple[str, list[Spec]]]:
    request = split.request
    parts = [Spec(request, split=split, part=index) for index in range(split.images)]
    arrays = [
        (f"images{start}", parts[start : start + MAX_ARRAY]) for start in range(0, len(parts), MAX_ARRAY)
    ]
    return [*arrays, ("finish", [Spec(request, split=split)])]


def _output_of(folder: Path, job: str) -> str:
    return "\n".join(
        file.read_text(errors="replace")[-2000:] for file in sorted(folder.glob(f"{job}_*.out"))[:5]
    )
