"""Redis cannot write to its disk. All that reads goes on, and every change is refused with the cause."""

import resource
from contextlib import contextmanager

import psutil
import pytest
import redis

from tests.store.harness import START, Store, experiment
from tests.support.commands import Trackstop, http
from tests.support.redis_servers import RedisServer, cluster
from tests.support.waiting import wait_for
from trackstop.model.events import Conversion, Exposure
from trackstop.model.units import SECOND
from trackstop.service.experiments import Experiments

CAUSE = "make room on its disk"


@contextmanager
def full_disk(server, file="snapshot"):
    """A folder takes the snapshot's place, or no file of the server may grow."""

    def refuses():
        try:
            server.client.set("{b}filler", "x")
        except redis.ResponseError as error:
            return "MISCONF" in str(error)
        return False

    if file == "snapshot":
        (server.directory / "dump.rdb").mkdir()
        server.client.config_set("save", "3600 1")
        server.client.bgsave()
        wait_for(refuses, "Redis to refuse writes")
        yield
        (server.directory / "dump.rdb").rmdir()
        wait_for(server.client.save, "a snapshot", ignoring=redis.ResponseError)
    else:
        server.client.config_set("appendonly", "yes")
        wait_for(lambda: not server.client.info()["aof_rewrite_in_progress"], "the append-only file")
        process = psutil.Process(server.process.process.pid)
        limits = process.rlimit(resource.RLIMIT_FSIZE)
        process.rlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
        wait_for(refuses, "Redis to refuse writes")
        yield
        process.rlimit(resource.RLIMIT_FSIZE, limits)
    wait_for(lambda: not refuses(), "Redis to take writes")


@pytest.fixture(params=["redis", "valkey"])
def server(request):
    """It ignores the signal for a file that is too large, and so gets an error as from a full disk."""
    server = RedisServer(valkey=request.param == "valkey" or None)
    server._command[:0] = ["/bin/sh", "-c", 'trap "" XFSZ; exec "$@"', "sh"]
    with server:
        yield server


def fill(store, *, gain):
    store.apply(experiment(arms=["a", "b"]))
    users = [(arm, f"{arm}{number}", number) for arm in "ab" for number in range(1_000)]
    store.fold(*(Exposure("test", user, arm, START, epoch=0) for arm, user, _ in users))
    buyers = [user for arm, user, number in users if number < 100 + gain * (arm == "b")]
    store.fold(*(Conversion(user, START + SECOND, "purchase") for user in buyers))
    store.pass_time(1_000)


@pytest.mark.parametrize(
    ("server", "file"), [("redis", "snapshot"), ("valkey", "append-only file")], indirect=["server"]
)
def test_commands_and_the_api_read_and_changes_name_the_cause(server, kafka, file):
    with Store(server.url) as store, Trackstop(redis_url=server.url, kafka=kafka) as trackstop:
        fill(store, gain=0)
        with full_disk(server, file):
            consumer, sidecar = trackstop.consumer(wait=False), trackstop.allocator(wait=False)
            assert len(trackstop.run("export", "test", "-").stdout.splitlines()) == 3
            assert trackstop.json("status", "test")["users"] == 2_000
            assert "test" in trackstop.run("list").stdout
            refusal = trackstop.run("stop", "test", status=2).stderr
            assert f"cannot write its {file} to disk" in " ".join(refusal.split())
            assert CAUSE in " ".join(trackstop.run("doctor", status=None).stdout.split())

            wait_for(lambda: CAUSE in http(f"{consumer.url}/readyz")[1], "the consumer", ignoring=OSError)
            assert "2,000" in consumer.get("/?experiment=test")
            assert "trackstop_redis_up 1.0" in consumer.get("/metrics")
            assert consumer.json("/v1/experiments/test")["users"] == 2_000
            assert consumer.json("/v1/audit/test")["changes"]
            for method, path in (("POST", "/stop"), ("POST", "/pause"), ("DELETE", "")):
                status, text = http(f"{consumer.url}/v1/experiments/test{path}", method=method)
                assert (status, CAUSE in text) == (503, True)
            assign = f"{sidecar.url}/v1/assign?experiment=test&user=new"
            wait_for(lambda: http(assign)[0] == 200, "the sidecar's plans", ignoring=OSError)
        consumer.wait_until_ready()
        trackstop.run("stop", "test")


def test_a_verdict_that_cannot_be_stored_waits_and_says_why(server):
    with Store(server.url) as store:
        fill(store, gain=500)
        with full_disk(server):
            for report in (store.experiments.report("test"), store.experiments.overview()[0].report):
                assert (report.decision.action, report.arms["b"].verdict) == ("wait", "undecided")
                assert any(CAUSE in warning.message for warning in report.warnings)
        assert store.experiments.report("test").decision.action == "ship"


def test_a_cluster_is_read_through_a_node_whose_disk_is_full():
    with cluster() as deployment, Store(deployment.url) as store:
        fill(store, gain=0)
        with full_disk(deployment.nodes[0]):
            assert Experiments(deployment.url).report("test").users == 2_000
