import pytest

from tests.store.harness import START, Store, experiment
from trackstop.model.events import Conversion, Exposure
from trackstop.model.units import SECOND
from trackstop.store import routes, tallies
from trackstop_allocator.errors import RefusedError

MISSPELT = {"name": "purchse", "window": "50s", "family": "poisson"}


@pytest.fixture
def store(redis_url):
    with Store(redis_url) as opened:
        yield opened


def guarded(event, **keys):
    return experiment(guardrails={"errors": {"name": event, "goal": "decrease", "tolerance": 1}}, **keys)


def visit(store, user, *events):
    store.fold(
        Exposure("test", user, "b", store.now),
        *(Conversion(user, store.now + SECOND, name) for name in events),
    )


def edit(store, new):
    notes = store.experiments.preview(new).notes
    store.apply(new)
    return " ".join(notes)


@pytest.mark.parametrize(
    "old", [guarded("error", metric=MISSPELT), guarded("eror")], ids=["goal", "guardrail"]
)
def test_before_the_first_user_an_edited_metric_counts_at_once(store, old):
    store.apply(old)
    spare = store.experiments.catalog.entry("test").tally.id
    assert edit(store, guarded("error")) == ""
    visit(store, "u1", "purchase", "purchase", "error")
    visit(store, "u2", "purchse", "eror")
    counts = store.counts()
    assert (counts.users.sum(), counts.total.sum(), counts.faults) == (2, 1, ())
    assert counts.metrics["errors"].everyone.total.sum() == 1
    assert [deletion.tallies for deletion in tallies.pending_deletions(store.database)] == [(spare,)]


def test_a_goal_that_is_corrected_after_users_came_decides_nothing_until_a_rebuild(store):
    store.apply(experiment(metric=MISSPELT))
    visit(store, "u1", "purchase")
    store.pass_time(500)
    assert "trackstop rebuild test" in edit(store, experiment())
    assert "metric.name from purchse to purchase" in store.experiments.history("test").changes[-1].reason
    for later in (experiment(delta=0.2), experiment(cap=3), experiment(audience={"country": "DE"})):
        with pytest.raises(RefusedError):  # The counts are empty now, but the past is not.
            store.apply(later)
    visit(store, "u2", "purchase")
    assert store.counts().total.sum() == 1
    assert store.counts().is_at_fault
    assert routes.RECOUNT_NEEDED in [warning.message for warning in store.experiments.report("test").warnings]


def test_a_guardrail_that_is_corrected_after_users_came_is_uncounted_and_the_goal_stays(store):
    store.apply(guarded("eror"))
    visit(store, "u1", "purchase", "error")
    store.pass_time(500)
    assert edit(store, guarded("errr")) == "To count errors, run: trackstop rebuild test"
    store.apply(guarded("error"))
    counts = store.counts()
    assert (counts.mature_total.sum(), counts.metrics, counts.faults) == (1, {}, ())
    assert store.experiments.catalog.entry("test").tally.started_at == START


def test_a_metric_that_has_counted_somebody_is_fixed_even_by_way_of_another_table(store):
    ratio = {"name": "purchase", "per": "views"}
    store.apply(experiment(metric=ratio, metrics={"views": {}}))
    visit(store, "u1", "views")
    for keys in (
        {"metrics": {"views": {"name": "x"}}},
        {"guardrails": {"views": {"name": "x", "tolerance": 1}}},
    ):
        with pytest.raises(RefusedError, match=r"views.*users have been counted"):
            store.apply(experiment(metric=ratio, **keys))
