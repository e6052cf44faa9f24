"""Keeps a batch queue's jobs in step with the work, and says what they are doing."""

from __future__ import annotations

import logging
import math
import time
from collections import Counter
from pathlib import Path
from typing import Any

from distributed import Adaptive

from ecap_dask.clusters.queues import Job, NoAnswerError, State, states
from ecap_dask.clusters.resources import Resources
from ecap_dask.errors import EcapError
from ecap_dask.messages import in_words, printable

_IDLE_SECONDS = 60  # a job is kept this long without work, since the next stage will want it
_FAILURES = 3
_LONGEST_PAUSE = 30.0
_REMINDER_SECONDS = 300
_REFUSAL_SECONDS = 900

logger = logging.getLogger("ecap_dask")


class _OnDemand(Adaptive):
    """Scales to ``demand``. Dask would count submitted tasks, but the runner submits only a few at a time."""

    demand = 1

    async def target(self) -> int:
        return self.demand


class Supervisor:
    """Dask replaces workers that it has seen; this also notices the jobs that never became one."""

    def __init__(self, cluster: Any, resources: Resources, jobs: int, logs: Path) -> None:
        self.cluster = cluster
        self.resources = resources
        self.logs = logs
        self._adaptive = cluster.adapt(
            Adaptive=_OnDemand, minimum=1, maximum=jobs, interval="1s", wait_count=_IDLE_SECONDS
        )
        self._adaptive.demand = jobs
        cluster.scale(jobs)
        self._joined: set[Job] = set()
        self._unlisted: set[Job] = set()
        self._unanswered = 0
        self._failures = 0
        self._pause = 1.0
        self._next_look = 0.0
        self._said: tuple[str, float] = ("", 0.0)
        self._refusals: set[str] = set()
        self._progress = (0, 0.0, 0.0)
        self._accepted_at = -math.inf
        self._resubmit_at = time.monotonic() + _LONGEST_PAUSE

    def watch(self, unfinished: int) -> None:
        """Called while the runner waits. ``unfinished`` is 0 between stages."""
        if unfinished:
            self._adaptive.demand = math.ceil(unfinished / self.resources.cores)
        connected = {worker["name"] for worker in list(self.cluster.scheduler_info["workers"].values())}
        jobs = dict(self.cluster.workers)
        self._joined |= {job.queued for name, job in jobs.items() if name in connected}
        if connected:
            self._failures = 0
        self._check_refusals(jobs)
        self._check_progress(unfinished, bool(connected))
        absent = {job.queued: name for name, job in jobs.items() if job.queued and name not in connected}
        if not absent:
            self._pause = 1.0
        elif time.monotonic() >= self._next_look:
            self._pause = min(self._pause * 1.5, _LONGEST_PAUSE)  # go easy on the queue's server
            self._next_look = time.monotonic() + self._pause
            listed = self._states(absent)
            alive = {job: state for job, state in (listed or {}).items() if not state.failed}
            waiting = [job for job in absent if job not in self._joined and (listed is None or job in alive)]
            if waiting and not connected:
                self._say_waiting(waiting, alive)
            if listed is not None:
                self._replace({job: name for job, name in absent.items() if job not in alive}, listed)

    def _check_refusals(self, jobs: dict[str, Any]) -> None:
        """A queue that has taken a job before may only be down or full, and is asked again for a while."""
        now = time.monotonic()
        refused = {name: job.refusal for name, job in jobs.items() if job.refusal}
        if len(refused) < len(jobs):
            self._accepted_at = now
        elif refused and now - self._accepted_at > _REFUSAL_SECONDS:
            raise EcapError(
                f"{self.resources.system} refused the job: {next(iter(refused.values()))}\nCheck --queue, "
                "--account, --cores, --job-memory and --walltime; --dry-run prints the script."
            )
        for refusal in set(refused.values()) - self._refusals:
            logger.warning("%s refused a job, and will be asked again: %s", self.resources.system, refusal)
            self._refusals.add(refusal)
        if not refused:
            self._resubmit_at = now + _LONGEST_PAUSE
        elif now > self._resubmit_at:
            self._resubmit_at = now + _LONGEST_PAUSE
            self.cluster.sync(self.cluster.scale_down, list(refused))

    def _check_progress(self, unfinished: int, connected: bool) -> None:
        """A task that outlasts its worker would be started again for ever, at the user's expense."""
        before, since, stalled = self._progress
        now = time.monotonic()
        stalled = stalled + (now - since if connected else 0) if unfinished and unfinished == before else 0.0
        self._progress = unfinished, now, stalled
        if stalled > 3 * self.resources.walltime:
            raise EcapError(
                f"No task finishes within a job's {self.resources.clock}. Run the same command again with "
                "a longer --walltime; finished work is kept."
            )

    def _states(self, jobs: dict[Job, str]) -> dict[Job, State] | None:
        """None if the queue does not answer."""
        try:
            listed = states(self.resources.system, jobs, self.resources.queue)
        except NoAnswerError as error:
            self._unanswered += 1
            if self._unanswered == _FAILURES:
                logger.warning(
                    "%s does not list its jobs (%s). Meanwhile, jobs that fail to start are not replaced.",
                    self.resources.system,
                    error,
                )
            return None
        self._unanswered = 0
        return listed

    def _say_waiting(self, jobs: list[Job], listed: dict[Job, State]) -> None:
        counts = Counter(listed[job].text if job in listed else "submitted" for job in jobs)
        summary = ", ".join(f"{count} {state}" for state, count in sorted(counts.items()))
        if summary != self._said[0] or time.monotonic() - self._said[1] > _REMINDER_SECONDS:
            self._said = summary, time.monotonic()
            shown = in_words(sorted((job.id for job in jobs), key=int), most=5)
            logger.info("Waiting for a worker from %s: %s (job %s).", self.resources.system, summary, shown)

    def _replace(self, lost: dict[Job, str], listed: dict[Job, State]) -> None:
        """Cancel jobs that are missing from the listing, or listed as failed. Dask then submits others."""
        # Listings can lag, so a new job counts as ended only when two in a row lack it.
        ended = [job for job in lost if job in listed or job in self._unlisted or job in self._joined]
        self._unlisted = set(lost)
        for job in ended:
            if job in self._joined:
                continue
            self._failures += 1
            what = (
                f"is stuck {printable(listed[job].text)}"
                if job in listed
                else "ended before its worker joined"
            )
            if self._failures < _FAILURES:
                logger.info("Job %s %s; submitting another.", job.id, what)
            elif job in listed:
                raise EcapError(
                    f"{self._failures} jobs could not start. Job {job.id} {what}\nThe nodes must be able to "
                    f"enter the working directory, and to write in {self.logs}."
                )
            else:
                raise EcapError(
                    f"{self._failures} jobs ended before their worker reached the scheduler at "
                    f"{self.cluster.scheduler_address}. The nodes must see this Python and "
                    f"{self.logs.parent}, and --interface must name a network that they share."
                    + self._log_tail(job.id)
                )
        if ended:
            self.cluster.sync(self.cluster.scale_down, [lost[job] for job in ended])

    def _log_tail(self, job: str) -> str:
        for path in self.logs.glob(f"worker-{job}.*"):
            return f" {path} ends:\n" + "\n".join(path.read_text(errors="replace").splitlines()[-5:])
        return f" Job {job} left no log there."
