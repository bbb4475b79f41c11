"""When a job that has failed runs again."""

from datetime import UTC, datetime, timedelta

from ingestd.config import Config, Convert
from ingestd.lifecycle.facts import Context, Holdup, Job, JobState
from ingestd.lifecycle.work import jobs

NOW = datetime(2025, 1, 1, tzinfo=UTC)


def waits(ending, **settings):
    """The seconds after each attempt, until it has failed for good."""
    job, found = Job(1, 1, 0, NOW, NOW), []
    for _ in range(20):
        job = jobs.ended(jobs.claimed(job, "owner", 60, NOW), ending, Convert(**settings), NOW)
        if job.state is JobState.FAILED:
            break
        found.append((job.not_before - NOW).total_seconds())
    return found


def test_each_wait_is_four_times_the_last_up_to_six_hours():
    failure = jobs.Ending(error="no")
    assert waits(failure, retry_seconds=10, max_attempts=5) == [10, 40, 160, 640]
    assert waits(failure, retry_seconds=3600, max_attempts=5) == [3600, 4 * 3600, 6 * 3600, 6 * 3600]


def test_a_job_whose_worker_died_runs_again_at_once_but_not_for_ever():
    assert waits(jobs.Ending(error="died", lost=True), retry_seconds=10, max_attempts=3) == [0, 0]


def test_slurm_is_called_down_only_after_offline_seconds_and_a_full_disk_at_once():
    def stuck_on(holdup, seconds):
        job = jobs.held_up(Job(1, 1, 0, NOW, NOW), holdup, "why", NOW)
        settings = Config.model_validate({"alerts": {"offline_seconds": 600}})
        return jobs.stuck(job, Context(NOW + timedelta(seconds=seconds), settings)).stuck_on

    assert [stuck_on(Holdup.SLURM, seconds) for seconds in (0, 599, 600)] == [None, None, Holdup.SLURM]
    assert (stuck_on(Holdup.ROOM, 0), stuck_on(Holdup.TURN, 600)) == (Holdup.ROOM, None)
