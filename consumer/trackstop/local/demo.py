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
from trackstop.service.experiments import Experiments, Standing
from trackstop_allocator.errors import UnavailableError, UnknownExperimentError

EXPERIMENT = parse_experiment(
    {
        "name": "checkout-copy",
        "arms": ["control", "short", "long", "reworded"],
        "margin": 0.03,
        "lateness": "2s",
        "metric": {"name": "purchase", "window": "1s"},
        "segments": {"mobile": {"share": 0.6}, "desktop": {"share": 0.4}},
    }
)
RATES: Rates = {
    "control": {"mobile": 0.16, "desktop": 0.26},
    "short": {"mobile": 0.24, "desktop": 0.29},
    "long": {"mobile": 0.10, "desktop": 0.22},
    "reworded": {"mobile": 0.16, "desktop": 0.26},
}
STORY = (
    'Simulated visitors see one of four checkout texts. "short" truly wins by 6 points, "long" loses '
    'by 5, and "reworded" ties with the control, which only the margin of 3 points can settle.'
)


@dataclass(frozen=True)
class Demo:
    stack: Stack
    _experiments: Experiments
    _visitors: Future[None]

    def latest(self) -> Standing:
        """The planner's latest view. Raises if any part of the demo has ended."""
        if ended := self.stack.ended():
            raise UnavailableError(ended[0])
        if self._visitors.done():
            self._visitors.result()
        for standing in self._experiments.overview():
            if standing.report.experiment == EXPERIMENT.name:
                return standing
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
