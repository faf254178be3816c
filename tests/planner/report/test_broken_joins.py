"""Shops are simulated user by user, with a fault or none, and their events joined in the obvious way."""

import random
import uuid
from collections import Counter

import pytest

from trackstop.model.counts import GAP_STEP, MAX_GAP_STEPS, JoinClues, id_form
from trackstop.model.events import Conversion, Exposure
from trackstop.model.report import Conversions
from trackstop.model.units import DAY, HOUR, MINUTE
from trackstop.planner.report.data_warnings import broken_join

START = 20_600 * DAY + 9 * HOUR


def shop(
    seed,
    *,
    users=1_000,
    age=3 * DAY,
    window=HOUR,
    rate=0.1,
    delay=10 * MINUTE,
    orders_a_day=0.02,
    history=0,
    strangers=2_000,
    exposed_as=str,
    converted_as=str,
    dated=int,
    ids=lambda rng: str(uuid.UUID(int=rng.getrandbits(128))),
):
    """The warning for a shop whose users buy at `rate` after their exposure, and now and then at any time."""
    rng, clues, outcomes, mature = random.Random(seed), JoinClues(), Counter(), 0
    now = START + age
    for _ in range(users):
        user, exposed_at = ids(rng), rng.randrange(START, now)
        mature += exposed_at + window < now
        clues.sample(Exposure("x", exposed_as(user), "a", exposed_at))
        times = [exposed_at + int(rng.expovariate(1 / delay))] if rng.random() < rate else []
        ts = START - history
        while orders_a_day and ts < now:
            times.append(ts := ts + int(rng.expovariate(orders_a_day / DAY)))
        for ts in (dated(ts) for ts in times if ts < now):
            clues.sample(Conversion(converted_as(user), ts))
            if converted_as(user) != exposed_as(user):
                outcomes["no_exposure"] += 1
            elif 0 <= ts - exposed_at <= window:
                outcomes["counted"] += 1
            else:
                outcomes["before_exposure" if ts < exposed_at else "after_window"] += 1
                if -MAX_GAP_STEPS <= (step := (ts - exposed_at) // GAP_STEP) < MAX_GAP_STEPS:
                    clues.gaps[step] += 1
    for _ in range(min(strangers, 100)):
        clues.sample(Conversion(converted_as(ids(rng)), dated(rng.randrange(START, now))))
    outcomes["no_exposure"] += strangers
    return broken_join(Conversions(**outcomes), clues, window=window, mature_users=mature)


HEALTHY = {
    "most buyers were never enrolled": {"strangers": 100_000},
    "no one has converted yet": {"users": 60, "age": 2 * HOUR, "rate": 0, "orders_a_day": 0},
    "a young experiment with a month of old orders": {"age": HOUR, "history": 30 * DAY, "orders_a_day": 0.2},
    "minutes old, with a day of old orders": {
        "age": 5 * MINUTE,
        "history": DAY,
        "rate": 0,
        "orders_a_day": 3,
    },
    "regular buyers for an hour": {"age": HOUR, "rate": 0, "orders_a_day": 10},
    "regular buyers for half a day": {"age": 12 * HOUR, "rate": 0, "orders_a_day": 2},
    "a few regular buyers": {"users": 100, "age": 6 * HOUR, "rate": 0, "orders_a_day": 2},
    "a window shorter than most delays": {"delay": 6 * HOUR, "rate": 0.3},
    "a few buyers, with ids in both cases": {
        "users": 40,
        "strangers": 5,
        "ids": lambda rng: rng.choice("uU") + number(rng),
    },
    "a window of a minute": {"window": MINUTE, "rate": 0.3},
    "a wrong zone that loses nothing": {"window": DAY, "dated": lambda ts: ts + 2 * HOUR},
}


@pytest.mark.parametrize("settings", HEALTHY.values(), ids=HEALTHY)
def test_a_healthy_join_raises_nothing(settings):
    assert [
        message
        for seed in range(8_000 // settings.get("users", 1_000))
        if (message := shop(seed, **settings))
    ] == []


def number(rng):
    return str(rng.randrange(1, 10**7))


BROKEN = {
    "capitals": ({"exposed_as": str.upper}, "letter case: exposures have upper-case UUIDs"),
    "capitals on one platform": ({"exposed_as": lambda id: id.upper() if id < "a" else id}, "letter case"),
    "capitals, and six buyers": (
        {"exposed_as": str.upper, "rate": 0, "orders_a_day": 0, "strangers": 6},
        "letter case",
    ),
    "capitals in orders": ({"converted_as": str.upper, "age": 10 * MINUTE}, "letter case"),
    "no dashes": ({"converted_as": lambda id: id.replace("-", "")}, "lower-case hexadecimal"),
    "floats": ({"ids": number, "converted_as": "{}.0".format}, "numbers with a decimal point"),
    "padding": ({"ids": number, "converted_as": lambda id: id.zfill(10)}, "leading zeros"),
    "a prefix": ({"ids": number, "exposed_as": "user_{}".format, "users": 50}, "ids in another form"),
    "no identify": ({"converted_as": lambda id: str(int(id[:6], 16))}, "identify events"),
    "unrelated ids": ({"ids": number, "converted_as": "9{}".format, "users": 6_000}, "different ids"),
    "dates": ({"dated": lambda ts: ts - ts % DAY, "window": 7 * DAY}, "without a time"),
    "local dates": ({"dated": lambda ts: ts - (ts - 5 * HOUR) % DAY}, "at 05:00 UTC"),
    "New York": ({"dated": lambda ts: ts - 5 * HOUR}, "about 5 hours too early"),
    "few, in Hawaii": ({"dated": lambda ts: ts - 10 * HOUR, "users": 250}, "about 10 hours too early"),
    "slow buyers in Seattle": (
        {"dated": lambda ts: ts - 8 * HOUR, "delay": 2 * HOUR, "window": DAY},
        "local time",
    ),
    "exposures in Paris": ({"dated": lambda ts: ts - HOUR}, "about an hour too early"),
    "Tokyo": ({"dated": lambda ts: ts + 9 * HOUR}, "about 9 hours too late"),
    "Paris": ({"dated": lambda ts: ts + HOUR}, "about an hour too late"),
    "a late exposure": ({"dated": lambda ts: ts - 5 * MINUTE, "delay": MINUTE}, "logged after"),
}


@pytest.mark.parametrize(("settings", "cause"), BROKEN.values(), ids=BROKEN)
def test_a_broken_join_is_given_its_cause(settings, cause):
    for seed in range(3):
        assert cause in (shop(seed, **settings) or "no warning")


def test_devices_in_capitals_that_are_linked_to_users_are_no_fault():
    device, user = "E3E70682-C209-4CAC-629F-6FBED82C07CD", "06a3f5be-62a9-701b-4279-530735b8cfae"
    clues = JoinClues()
    for _ in range(100):
        clues.sample(Exposure("x", device, "a", START))
        clues.sample(Conversion(user, START + 1))
    conversions = Conversions(counted=5, no_exposure=95)
    assert broken_join(conversions, clues, window=HOUR, mature_users=100) is None
    clues.sample(Exposure("x", user, "a", START, anonymous_id=device))
    assert broken_join(conversions, clues, window=HOUR, mature_users=100) is None


def test_a_form_gives_no_id_away_and_there_are_few():
    rng = random.Random(1)
    forms = {id_form("".join(rng.choices("0aF-@. {é", k=rng.randrange(1, 40)))) for _ in range(3_000)}
    assert 10 < len(forms) <= 40
