"""The demo: one experiment on a local stack, with simulated visitors."""

import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

from trackstop.config.experiment_schema import parse_experiment
from trackstop.local.stack import Ports, Stack, embedded_servers, services
from trackstop.local.visitors import Rates, Shop
from trackstop.service.experiments import Experiments, ExperimentStatus
from trackstop_allocator.errors import UnavailableError, UnknownExperimentError

EXPERIMENT = parse_experiment(
    {
        "name": "checkout-copy",
        "description": "Four new versions of the checkout page",
        "arms": ["control", "short", "long", "reworded", "no-review"],
        "margin": 0.05,
        "power": 0.8,
        "find": "best",
        "min_users": 600,
        "lateness": "2s",
        "cycle": "6s",  # A real shop would wait for a week.
        "metric": {"name": "purchase", "window": "1s"},
        "guardrails": {"errors": {"name": "checkout_error", "goal": "decrease", "tolerance": 0.03}},
        "segments": {"mobile": {"share": 0.6}, "desktop": {"share": 0.4}},
    }
)
RATES: Rates = {
    "purchase": {
        "control": {"mobile": 0.16, "desktop": 0.26},
        "short": {"mobile": 0.28, "desktop": 0.33},
        "long": {"mobile": 0.10, "desktop": 0.22},
        "reworded": {"mobile": 0.16, "desktop": 0.26},
        "no-review": {"mobile": 0.36, "desktop": 0.46},
    },
    "checkout_error": {
        arm: {"mobile": rate, "desktop": rate}
        for arm, rate in {
            "control": 0.04,
            "short": 0.02,
            "long": 0.04,
            "reworded": 0.04,
            "no-review": 0.12,
        }.items()
    },
}
STORY = (
    'Simulated visitors see one of five checkout pages. "short" truly wins by 10 points, "long" loses by 5, '
    'and "reworded" ties with the control. "no-review" sells the most, but it triples the errors, so it must '
    "not ship."
)


@dataclass(frozen=True)
class Demo:
    stack: Stack
    _experiments: Experiments
    _visitors: Future[None]

    def latest(self) -> ExperimentStatus:
        """The planner's latest view. Raises if any part of the demo has ended."""
        if ended := self.stack.ended():
            raise UnavailableError(ended[0])
        if self._visitors.done():
            self._visitors.result()
        for status in self._experiments.overview():
            if status.report.experiment == EXPERIMENT.name:
                return status
        raise UnknownExperimentError(EXPERIMENT.name)


@contextmanager
def running_demo(ports: Ports) -> Iterator[Demo]:
    """Raises UnavailableError, with the services' last words, if a part fails."""
    with tempfile.TemporaryFile("a+b") as log, embedded_servers(ports, {}) as servers:
        experiments = Experiments(servers.redis.url)
        experiments.apply(EXPERIMENT, by="demo")
        try:
            with services(servers, ports, inherit=False, log=log) as stack, ThreadPoolExecutor(1) as pool:
                assert stack.allocator
                closed = threading.Event()
                try:
                    shop = Shop(EXPERIMENT, RATES, stack.settings, stack.allocator.port)
                    yield Demo(stack, experiments, pool.submit(shop.serve, closed))
                finally:
                    closed.set()
        except UnavailableError as error:
            log.seek(0)
            last_words = log.read().decode(errors="replace").splitlines()[-10:]
            raise UnavailableError("\n".join([str(error), *last_words])) from None
