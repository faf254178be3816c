import json
from urllib.parse import quote, urlencode

from tests.deploy.outside import Compose
from tests.support import traffic
from tests.support.commands import Trackstop, http
from tests.support.topics import produce
from tests.support.waiting import wait_for
from trackstop.config.experiment_file import load_experiment
from trackstop_allocator.common.settings import KafkaSettings

NAME = 'checkout/"copy" {結帳}'


def test_on_the_compose_services_alerts_switch_off_the_harmful_arm_and_then_ship_the_winner(tmp_path):
    spec = tmp_path / "experiment.json"
    content = {"name": NAME, "arms": ["control", "good", "bad"], "lateness": "4s"}
    spec.write_text(json.dumps(content | {"metric": {"name": "purchase", "window": "1s"}}))
    experiment = load_experiment(spec)

    with Compose(tmp_path) as compose:
        compose.start("kafka", "redis", "consumer", "allocator", "alertmanager", "prometheus")
        kafka = KafkaSettings(brokers=f"127.0.0.1:{compose.port('kafka')}")
        Trackstop(redis_url=f"redis://127.0.0.1:{compose.port('redis')}").run("apply", spec)

        def get(service, path):
            return json.loads(http(compose.url(service) + path)[1])

        def report():
            return get("consumer", f"/v1/experiments/{quote(NAME, safe='')}")

        def assign(user):
            return get("allocator", f"/v1/assign?{urlencode({'experiment': NAME, 'user': user})}")

        def send(users_each, percents):
            ts, epoch, events = traffic.now(), report()["epoch"], []
            for arm, percent in percents.items():
                for number in range(users_each):
                    user = f"{arm}-{ts}-{number}"
                    events.append(traffic.exposure(experiment, user, arm, ts, epoch=epoch))
                    events += [traffic.conversion(experiment, user, ts)] * (number % 100 < percent)
            produce(kafka, events)

        wait_for(lambda: compose.query("trackstop_delta_hat == 1"), "the first scrape")
        assert assign("early")["in_experiment"]

        send(500, {"control": 30, "good": 30, "bad": 2})
        wait_for(lambda: report()["arms"]["bad"]["disabled"], "the harmful arm to go off", timeout=90)
        assert report()["state"] == "running"

        send(1000, {"control": 30, "good": 70})
        wait_for(lambda: report()["state"] == "stopped", "the stop", timeout=90)
        wait_for(lambda: assign("early")["reason"] == "stopped", "the allocator to follow")
        assert {assign(user)["arm"] for user in ["early", *range(20)]} == {"good"}
        assert report()["delta_hat"] < 0.05

        changes = get("consumer", f"/v1/audit/{quote(NAME, safe='')}")["changes"]
        assert [(change["action"], change["by"]) for change in changes if "alert" in change["by"]] == [
            ("disable", "alert TrackstopArmHarmful, from 127.0.0.1"),
            ("stop", "alert TrackstopDecided, from 127.0.0.1"),
        ]
        assert changes[-1]["reason"] == f"{NAME} has reached its decision"
        wait_for(lambda: not compose.query('ALERTS{trackstop_action!="none"}'), "the alerts to resolve")
        assert http(f"{compose.url('consumer')}/v1/experiments/x/stop", method="POST")[0] == 401
