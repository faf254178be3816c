"""Who counts, and for how much, through a real consumer. Each expected value is worked out in the test."""

import uuid

import pytest
from msgspec.structs import replace

from tests.support import reference
from tests.support.ports import free_port
from tests.support.topics import fresh_topics, produce
from tests.support.traffic import SECOND, conversion, exposure, now
from tests.support.trial import PATIENT, Trial
from tests.support.waiting import wait_for
from trackstop.local import servers

WINDOW = PATIENT.metric.window


@pytest.fixture(scope="module")
def running():
    with (
        servers.valkey(port=free_port()) as redis,
        servers.tansu(port=free_port()) as kafka,
        Trial(redis.url, fresh_topics(kafka.address, partitions=1)) as trial,
    ):
        trial.consumer()
        yield trial


class Story:
    """A new experiment. Its events all go to one partition, so they are read in the order of the calls."""

    def __init__(self, trial, *, family="gaussian", cap=None, **changes):
        name = uuid.uuid4().hex
        metric = replace(PATIENT.metric, name=f"metric-{name}", family=family, cap=cap)
        self.trial, self.start, self.events = trial, now(), []
        self.experiment = replace(PATIENT, name=name, metric=metric, guardrails=(), metrics=(), **changes)
        trial.apply(self.experiment)

    def sees(self, user, arm, at=0, **fields):
        self.send(exposure(self.experiment, user, arm, self.start + at, **{"segment": "mobile", **fields}))

    def buys(self, user, value, at=0, **fields):
        self.send(conversion(self.experiment, user, self.start + at, value, **fields))

    def send(self, event):
        produce(self.trial.kafka, [event], topic=self.trial.kafka.exposures_topic)
        self.events.append(event)

    def expect(self, cells):
        """Waits for one last user, and so for all before them. The reference is held to the same answer."""
        assert reference.count_cells(self.experiment, self.events) == cells
        self.sees("last", "control", segment="desktop")
        self.trial.expect_cells({**cells, ("control", "desktop"): (1, 0)}, experiment=self.experiment)

    def warnings(self):
        return self.trial.report(self.experiment)["warnings"]


def test_the_earliest_exposure_fixes_the_arm_and_segment_and_two_arms_raise_a_warning(running):
    story = Story(running)
    story.sees("ann", "long", at=2, segment="desktop")
    story.buys("ann", 5, at=3)
    story.sees("ann", "short", at=1)
    story.sees("ann", "control", at=3)
    story.expect({("short", "mobile"): (1, 5)})
    assert any("1 user" in warning["message"] and "arm" in warning["kind"] for warning in story.warnings())


def test_exposures_at_one_time_in_one_arm_go_to_the_lowest_epoch_then_segment(running):
    story = Story(running)
    story.sees("by-epoch", "long", epoch=1)
    story.sees("by-epoch", "long", epoch=0, segment="desktop")
    story.sees("by-segment", "short", epoch=0, segment="desktop")
    story.sees("by-segment", "short", epoch=0)
    story.expect({("long", "desktop"): (1, 0), ("short", "mobile"): (1, 0)})


@pytest.mark.parametrize("exposure_first", [True, False])
def test_the_window_includes_both_its_ends_and_nothing_else(running, exposure_first):
    story = Story(running)
    if exposure_first:
        story.sees("ann", "short")
    for value, at in {1: -1, 2: 0, 4: WINDOW, 8: WINDOW + 1}.items():
        story.buys("ann", value, at=at)
    story.buys("never-exposed", 16)
    if not exposure_first:
        story.sees("ann", "short")
    story.expect({("short", "mobile"): (1, 2 + 4)})


def test_an_earlier_exposure_moves_the_window(running):
    story = Story(running)
    story.sees("ann", "short", at=10 * SECOND)
    story.buys("ann", 1, at=10 * SECOND)
    story.buys("ann", 2, at=1)
    running.expect_cells({("short", "mobile"): (1, 1)}, experiment=story.experiment)
    story.sees("ann", "short")
    story.expect({("short", "mobile"): (1, 2)})


def test_repeats_of_a_conversion_are_one(running):
    story = Story(running)
    story.sees("ann", "short")
    story.buys("ann", 1, at=9, id="order-1")
    story.buys("ann", 2, at=5, id="order-1")
    story.buys("ann", 4, at=7)
    story.buys("ann", 4, at=7)
    story.buys("ann", 4, at=8)
    story.buys("ann", 16, at=7)
    story.expect({("short", "mobile"): (1, 2 + 4 + 4 + 16)})


@pytest.mark.parametrize(
    ("family", "cap", "total"),
    [
        ("bernoulli", None, 2),
        ("poisson", None, 4),
        ("gaussian", None, 62.5),
        ("poisson", 2, 3),
        ("gaussian", 25, 27.5),
    ],
)
def test_the_family_and_the_cap_make_the_outcome(running, family, cap, total):
    story = Story(running, family=family, cap=cap)
    for user, values in {"ann": [10, 20, 30], "bob": [2.5], "cy": []}.items():
        story.sees(user, "short")
        for value in values:
            story.buys(user, value)
    story.expect({("short", "mobile"): (3, total)})


def test_a_conversion_counts_in_every_experiment_on_its_metric_unless_it_names_one(running):
    first, second = Story(running), Story(running)
    second.experiment = replace(first.experiment, name=f"{first.experiment.name}-too")
    second.start = first.start
    running.apply(second.experiment)
    first.sees("ann", "short")
    second.sees("ann", "long")
    for story in (first, second):
        story.buys("ann", 1)
        story.buys("ann", 2, experiment=second.experiment.name, metric=None)
        story.buys("ann", 4, metric="another")
    first.expect({("short", "mobile"): (1, 1)})
    second.expect({("long", "mobile"): (1, 1 + 2)})


def test_the_default_segment_takes_missing_and_unknown_ones(running):
    story = Story(running, default_segment="mobile")
    story.sees("ann", "short", segment=None)
    story.sees("bob", "short", segment="fridge")
    story.expect({("short", "mobile"): (2, 0)})


def test_an_anonymous_visitor_who_logs_in_is_one_user(running):
    story = Story(running)
    story.buys("ann", 1, at=2, anonymous_id="cookie")
    story.sees("cookie", "short")
    story.buys("cookie", 1, at=2)
    story.buys("cookie", 2, at=1)
    story.sees("ann", "long", at=3)
    story.expect({("short", "mobile"): (1, 1 + 2)})


def test_an_identify_event_joins_a_purchase_from_the_server_to_the_visitor(running):
    story = Story(running)
    story.sees("cookie", "short")
    story.buys("ann", 3, at=9)
    story.send({"type": "identify", "user": "ann", "anonymous_id": "cookie", "ts": story.start + 5})
    story.expect({("short", "mobile"): (1, 3)})


def test_a_device_belongs_to_the_first_user_seen_with_it_by_event_time(running):
    story = Story(running)
    story.sees("till", "short")
    story.buys("till", 1, at=30)
    story.sees("bob", "long", at=20, anonymous_id="till")
    story.buys("bob", 2, at=21, anonymous_id="till")
    story.buys("ann", 4, at=10, anonymous_id="till")
    story.expect({("short", "mobile"): (1, 1 + 4), ("long", "mobile"): (1, 2)})


def test_an_event_with_no_time_takes_the_records(running):
    story = Story(running)
    minute_ago = now() // 1_000 - 60_000
    untimed = [
        exposure(story.experiment, "ann", "short", 0, segment="mobile"),
        conversion(story.experiment, "ann", 0),
    ]
    for event in untimed:
        del event["ts"]
    produce(running.kafka, untimed, timestamp=minute_ago)
    produce(running.kafka, [{**untimed[1], "value": 2}], timestamp=minute_ago + WINDOW // 1_000 + 1)
    produce(running.kafka, [{**untimed[1], "value": 4, "ts": minute_ago + 1}])
    running.expect_cells({("short", "mobile"): (1, 1 + 4)}, experiment=story.experiment)


def test_an_exposure_with_no_epoch_takes_the_stored_assignments(running):
    story = Story(running)
    name = story.experiment.name
    with running.allocator("--deadline", "30s") as allocator:
        answer = allocator.json(f"/v1/assign?experiment={name}&user=ann&segment=mobile")
    running.run("pause", name)
    running.run("resume", name)
    later = wait_for(lambda: running.report(story.experiment)["epoch"])
    assert answer["epoch"] < later - 1
    # Within an arm, ties go to the lowest epoch, which shows the epoch that the bare exposure was given.
    story.start, arm = now(), answer["arm"]
    for user in ("ann", "never-assigned"):
        story.sees(user, arm, epoch=later - 1, segment="desktop")
        story.sees(user, arm)
    story.buys("ann", 1)
    running.expect_cells({(arm, "mobile"): (1, 1), (arm, "desktop"): (1, 0)}, experiment=story.experiment)
