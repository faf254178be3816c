"""One soak: traffic, an operator and watchers on an installation, then faults, then the checks."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

from tests.soak.counts import wrong_counts
from tests.soak.nodes import PATIENCE
from tests.soak.operating import Operator
from tests.soak.plans import Plans
from tests.soak.schedule import Injector, draw_faults
from tests.soak.verdicts import Verdicts
from tests.soak.visitors import Visitors
from tests.support.waiting import wait_for

_FEWEST_NEW_EPOCHS = 5
_COUNTS_PATIENCE = 300


class Soak:
    def __init__(self, installation, seed, say=print):
        self.installation = installation
        self.plans, self.verdicts = Plans(), Verdicts()
        self.visitors = Visitors(installation.sidecars, seed)
        self.operator = Operator(installation, self.verdicts, seed)
        self.injector = Injector(installation, say)
        self._seed = seed
        self._jobs = []

    def run(self, kinds, faults, *, needed=()):
        """Injects that many faults and the `needed` kinds, and more until a verdict and new epochs came."""
        with self._repeating(self._watchers()), self._repeating([(self.visitors.send, 0.3)]):
            with self._repeating(self._users()):
                self._wait(lambda: len(self.operator.runs) > 1, "the first experiments")
                self._inject(kinds, faults, set(needed))
            self._wait(lambda: all(run.stored_visits == run.visits for run in self.operator.runs), "Kafka")
            self.installation.wait_until_ready()

    def problems(self, patience=_COUNTS_PATIENCE):
        """Sentences by check, for the checks that fail. `patience` is the seconds for counts to agree."""
        runs = self.operator.runs
        counts = wrong_counts(self.installation.redis_url, runs, patience=patience)
        for consumer in self.installation.consumers:
            for run in runs if consumer.process.running else ():
                asked_at, name = time.monotonic(), run.experiment.name
                report = wait_for(partial(consumer.ask, f"/v1/experiments/{name}"), f"the report of {name}")
                self.verdicts.note(report, asked_at, consumer.name)
                self.verdicts.note_final_trail(wait_for(partial(consumer.ask, f"/v1/audit/{name}")))
        found = {
            "counts": counts,
            "verdicts": self.verdicts.problems,
            "plans": self.plans.problems,
            "assignments": self.visitors.failures,
            "crashes": self._crashes(),
        }
        return {check: problems for check, problems in found.items() if problems}

    def _crashes(self):
        programs = (*self.installation.consumers, *self.installation.sidecars)
        return [
            *(f"{node.name} exited" for node in self.installation.nodes if not node.process.running),
            *(f"{node.name} logged a traceback" for node in programs if "Traceback" in node.log),
        ]

    def _inject(self, kinds, faults, needed):
        epochs, verdicts, deadline = self.plans.epochs, len(self.verdicts.first_shown), None

        def is_enough():
            nonlocal deadline
            self._raise_a_failed_job()
            if self.injector.injected.total() < faults or not needed <= self.injector.injected.keys():
                return False
            deadline = deadline or time.monotonic() + PATIENCE
            assert time.monotonic() < deadline, "no verdict fell among the faults, or too few epochs began"
            return (
                len(self.verdicts.first_shown) > verdicts and self.plans.epochs >= epochs + _FEWEST_NEW_EPOCHS
            )

        self.injector.run(draw_faults(self._seed, kinds), until=is_enough)

    def _users(self):
        def visit(_):
            for run in self.operator.open_runs():
                for _ in range(1 if run is self.operator.steady else 4):
                    self.visitors.visit(run)

        return [
            (visit, 0.1),
            (lambda _: self.operator.rotate(), 1),
            *((lambda _, node=node: self.operator.edit(node), 2) for node in self.installation.consumers),
        ]

    def _watchers(self):
        def read_verdicts(consumer, _):
            self.verdicts.watch(consumer, [run.experiment.name for run in self.operator.runs[1:][-2:]])

        installation, plans = self.installation, self.plans
        return [
            *((partial(read_verdicts, consumer), 1.5) for consumer in installation.consumers),
            *((lambda _, node=node: plans.watch_redis(node), 0.1) for node in installation.redis_nodes),
            *((lambda _, node=node: plans.watch_sidecar(node), 0.2) for node in installation.sidecars),
        ]

    @contextmanager
    def _repeating(self, jobs):
        """Each job is a function and the pause between its calls. It gets the event that ends it."""
        stopping = threading.Event()

        def repeat(job, pause):
            while not stopping.wait(pause):
                job(stopping)

        with ThreadPoolExecutor(len(jobs)) as pool:
            self._jobs += [pool.submit(repeat, *job) for job in jobs]
            try:
                yield
            finally:
                stopping.set()
        self._raise_a_failed_job()

    def _wait(self, condition, what):
        wait_for(lambda: self._raise_a_failed_job() or condition(), what, timeout=PATIENCE)

    def _raise_a_failed_job(self):
        for job in self._jobs:
            if job.done():
                job.result()
