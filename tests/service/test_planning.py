import pytest

from tests.service.planners import planner_of
from tests.store.harness import START, Store, experiment
from trackstop.kafka.journal import Journal
from trackstop.model.events import Conversion, Exposure
from trackstop.model.units import SECOND, to_iso
from trackstop.service import planning as planning_module
from trackstop.service.recovering_catalog import RecoveringCatalog


@pytest.fixture
def store(redis_url):
    with Store(redis_url) as opened:
        yield opened


@pytest.fixture
def planning(store, kafka, monkeypatch):
    monkeypatch.setattr("trackstop.store.catalog.LEASE_TIME", 600 * SECOND)
    return planner_of(store, kafka)


def clear_winners(name="test"):
    for number in range(900):
        arm = "abc"[number % 3]
        yield Exposure(name, f"u{number}", arm, START, None, 0)
        if number % 10 < (1 if arm == "a" else 6):
            yield Conversion(f"u{number}", START, experiment=name)


def test_an_experiment_is_planned_again_only_when_something_changes(store, planning):
    store.apply(experiment(), experiment("idle"))
    assert [planning.round(), planning.round()] == [2, 0]
    store.fold(*clear_winners())
    assert [planning.round(), planning.round()] == [1, 0]
    store.pass_time(100)
    assert planning.round() == 0
    store.pass_time(130)
    assert [planning.round(), planning.round()] == [1, 0]
    idle, test = store.experiments.overview()
    assert (test.history.state, test.report.better) == ("decided", ("b", "c"))
    assert idle.planned_at == store.now


def test_a_deadline_stops_an_experiment_with_no_events(store, planning):
    store.apply(experiment(deadline=to_iso(START + 60 * SECOND)))
    planning.round()
    store.now += 60 * SECOND
    planning.round()
    assert store.experiments.history("test").state == "stopped"


def test_only_the_holder_of_the_lease_plans(store, planning, kafka):
    store.apply(experiment())
    other = planner_of(store, kafka)
    assert [planning.round(), other.round()] == [1, 0]
    planning.lease.release()
    assert [other.round(), planning.round()] == [1, 0]


@pytest.mark.parametrize(
    "show", [lambda store: store.report("test"), lambda store: store.overview()[0].report], ids=["one", "all"]
)
def test_a_verdict_is_stored_before_it_is_shown(show, store):
    store.apply(experiment())
    store.fold(*clear_winners())
    store.pass_time(130)
    assert show(store.experiments).arms["b"].verdict == "better"
    assert store.experiments.history("test").stored_verdict("b").verdict == "better"


def test_a_verdict_that_a_consumer_has_shown_outlasts_a_loss_that_comes_at_once(server, kafka):
    with Store(server.url) as store:
        store.experiments.repair = RecoveringCatalog(store.experiments, Journal(kafka)).entries
        store.apply(experiment())
        server.client.save()
        store.fold(*clear_winners())
        store.pass_time(130)
        assert store.experiments.report("test").arms["b"].verdict == "better"
        server.client.execute_command("DEBUG", "RELOAD", "NOSAVE")
        assert store.experiments.report("test").arms["b"].verdict == "better"


def test_one_experiment_that_cannot_be_planned_goes_stale_alone(store, planning, monkeypatch):
    def step(history, *rest, real=planning_module.step):
        if history.experiment.name == "broken":
            raise FloatingPointError
        return real(history, *rest)

    monkeypatch.setattr(planning_module, "step", step)
    store.apply(experiment("broken"), experiment("sound"))
    store.pass_time(60)
    planning.round()
    assert [status.planned_at for status in store.experiments.overview()] == [START, store.now]
