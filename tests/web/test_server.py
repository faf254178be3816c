import pytest

from tests.support.commands import http
from tests.support.redis_servers import RedisServer
from tests.web.examples import Api, FedExperiments
from trackstop.web.server import serve
from trackstop_allocator.errors import InvalidInputError


def test_a_port_in_use_is_a_clear_error(api, experiments, health):
    port = int(api.url.rpartition(":")[2])
    with (
        pytest.raises(InvalidInputError, match=f"127.0.0.1:{port}: the port is in use"),
        serve(experiments, health, host="127.0.0.1", port=port, token=None),
    ):
        pass


def test_readiness_names_the_problem_while_the_process_stays_healthy(api, health):
    health.failing("ingest", "Kafka cannot be reached")
    assert http(f"{api.url}/readyz") == (503, "Kafka cannot be reached\n")
    assert http(f"{api.url}/healthz")[0] == 200
    health.working("ingest")
    assert http(f"{api.url}/readyz")[0] == 200


def test_a_stuck_process_is_unhealthy(api, health):
    health.alive = lambda: False
    assert http(f"{api.url}/healthz")[0] == 503


def test_without_redis_the_process_is_still_scraped_and_alerts_are_sent_again(health):
    health.events["counted"] = 7
    alert = {"alerts": [{"status": "firing", "labels": {"experiment": "copy"}}]}
    with (
        RedisServer() as redis,
        serve(FedExperiments(redis.url), health, host="127.0.0.1", port=0, token=None) as url,
    ):

        def scraped():
            lines = http(f"{url}/metrics")[1].splitlines()
            assert 'trackstop_events_total{outcome="counted"} 7.0' in lines
            return next(line for line in lines if line.startswith("trackstop_redis_up"))

        assert scraped() == "trackstop_redis_up 1.0"
        redis.process.freeze()
        assert scraped() == "trackstop_redis_up 0.0"
        redis.kill()
        assert scraped() == "trackstop_redis_up 0.0"
        status, body = Api(url).call("/v1/hooks/alerts", method="POST", body=alert)
        assert (status, str(redis.port) in body["error"]) == (503, True)
        status, page = http(url)
        assert (status, str(redis.port) in page) == (503, True)
