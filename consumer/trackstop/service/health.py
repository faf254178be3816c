"""This process's own figures and troubles, for its probes and metrics."""

import time
from dataclasses import dataclass, field

import structlog

from trackstop.ingest.session import IngestFigures
from trackstop_allocator.common.logs import Throttle

log = structlog.get_logger()

STARTING = "joining the consumer group"
_STUCK_SECONDS = 300.0


@dataclass
class Health(IngestFigures):
    solver_seconds: float = 0.0
    solver_steps: int = 0
    journal_problem: str | None = None
    """Why a decision might not outlive Redis. The consumer stays ready, since it counts and plans as ever."""
    _problems: dict[str, str] = field(default_factory=dict)
    _heard_at: dict[str, float] = field(default_factory=dict)
    _throttle: Throttle = field(default_factory=Throttle)

    def problems(self) -> list[str]:
        """Empty when the consumer is ready."""
        return sorted(set(self._problems.copy().values()))

    def alive(self) -> bool:
        """False if a job hangs. A job that waits for a server is alive: a restart would not help it."""
        return all(time.monotonic() - at < _STUCK_SECONDS for at in self._heard_at.copy().values())

    def note_journal(self, problem: str | None) -> None:
        if problem and self._throttle.admit(f"journal {problem[:48]}"):
            log.error("the journal is not safe", cause=problem)
        elif self.journal_problem and not problem:
            log.info("the journal is safe again")
        self.journal_problem = problem

    def working(self, job: str) -> None:
        self._heard_at[job] = time.monotonic()
        if self._problems.pop(job, STARTING) != STARTING:
            log.info("working again", job=job)

    def failing(self, job: str, problem: str) -> None:
        self._heard_at.pop(job, None)
        self._problems[job] = problem
        # The first words tell one kind of problem from another, and hold no varying detail.
        if problem != STARTING and self._throttle.admit(f"{job} {problem[:48]}"):
            log.error("waiting to try again", job=job, cause=problem)
