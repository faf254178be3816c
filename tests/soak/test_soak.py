"""A short soak. Then each guarantee is broken on purpose, to show that its check notices."""

from tests.soak.counts import wrong_counts
from tests.soak.installation import Installation
from tests.soak.nodes import PATIENCE
from tests.soak.soak import Soak
from tests.support.traffic import conversion
from tests.support.trial import document
from tests.support.waiting import wait_for

KINDS = [
    "kill a broker",
    "kill a consumer",
    "freeze a Redis primary",
    "cut a consumer from Kafka",
    "cut a sidecar from everything",
    "skew a consumer's clock",
]


def eventually(condition, what):
    wait_for(condition, what, timeout=PATIENCE, interval=0.2)


def send_an_event_that_the_reference_lacks(soak):
    steady, installation = soak.operator.steady, soak.installation
    seen = next(event for event in steady.events if event["type"] == "exposure")
    extra = conversion(steady.experiment, seen["user"], seen["ts"], 0.25, id="extra")
    eventually(lambda: installation.sidecars[0].ask("/v1/events", method="POST", body=[extra]), "Kafka")
    eventually(lambda: wrong_counts(installation.redis_url, [steady], patience=0), "the counts to differ")


def make_an_experiment_with_a_verdict_anew(soak):
    """It loses the verdict, and its epoch 0 gets a second plan."""
    (name, *_), *_ = soak.verdicts.first_shown
    experiment = next(run.experiment for run in soak.operator.runs if run.experiment.name == name)
    consumer, path = soak.installation.consumers[0], f"/v1/experiments/{name}"
    eventually(lambda: consumer.ask(path, method="DELETE") or not consumer.ask(path), "the deletion")
    eventually(lambda: consumer.ask(path, method="PUT", body=document(experiment)), "the new experiment")

    def has_seen_the_plan():
        for node in soak.installation.redis_nodes:
            soak.plans.watch_redis(node)
        return soak.plans.problems

    eventually(has_seen_the_plan, "the second plan")


def ask_sidecars_that_died_unannounced(soak):
    for sidecar in soak.installation.sidecars:
        sidecar.process.kill()
    assert soak.visitors.assign(soak.operator.steady.experiment, "anyone", "mobile") is None


def test_a_short_soak_passes_and_each_of_its_checks_can_fail():
    with Installation() as installation:
        soak = Soak(installation, seed=0, crowds=False)
        soak.run(KINDS, faults=len(KINDS), needed=KINDS)
        assert soak.problems() == {}

        send_an_event_that_the_reference_lacks(soak)
        make_an_experiment_with_a_verdict_anew(soak)
        ask_sidecars_that_died_unannounced(soak)
        assert soak.problems(patience=0).keys() == {"counts", "verdicts", "plans", "assignments", "crashes"}
