"""Events as they are on the wire, with `ts` in microseconds."""

import time

SECOND = 1_000_000


def now():
    return time.time_ns() // 1_000


def exposure(experiment, user, arm, ts, **fields):
    return {"type": "exposure", "experiment": experiment.name, "user": user, "arm": arm, "ts": ts, **fields}


def conversion(experiment, /, user, ts, value=1, **fields):
    return {
        "type": "conversion",
        "metric": experiment.metric.name,
        "user": user,
        "ts": ts,
        "value": value,
        **fields,
    }


def untidy_visits(experiment, random, users):
    """New users, shuffled, with all that the counting rules speak of. Times span the next second and a half.

    Values are quarters, so that sums are exact in any order.
    """
    start, window = now(), experiment.metric.window
    events, names = [], [metric.name for metric in experiment.all_metrics]

    def expose(user, ts):
        segment = {"segment": random.choice(experiment.segments).name} if experiment.segments else {}
        known = {"covariates": {name: random.randint(0, 40) / 4 for name in experiment.covariates}}
        fields = segment | known if experiment.covariates else segment
        events.append(exposure(experiment, user, random.choice(experiment.arms), ts, epoch=0, **fields))

    for _ in range(users):
        user = f"user-{random.getrandbits(48):x}"
        seen_at = start + random.randrange(SECOND // 2)
        visitor = f"anonymous-{user}" if random.random() < 0.05 else user
        identifies = visitor != user and random.random() < 0.5
        if identifies:
            events.append({"type": "identify", "user": user, "anonymous_id": visitor, "ts": seen_at + 1})
        if random.random() < 0.95:
            expose(visitor, seen_at)
        if random.random() < 0.1:
            expose(visitor, seen_at + random.randint(-1, 1) * 1_000)
        for _ in range(random.choice([0, 0, 1, 1, 3])):
            delay = random.choice([-1, 0, window // 2, window // 3, window, window + 1])
            fields = {"id": f"order-{random.randrange(3)}"} if random.random() < 0.5 else {}
            fields["metric"] = random.choice(names)
            if visitor != user and not identifies:
                fields["anonymous_id"] = visitor
            events.append(conversion(experiment, user, seen_at + delay, random.randint(1, 400) / 4, **fields))
    events += random.sample(events, len(events) // 10)
    random.shuffle(events)
    return events


def clear_winner(experiment, users):
    """Users of whom one in two converts in the second arm, and one in ten in each other arm."""
    start, events = now(), []
    for number in range(users):
        turn, arm = divmod(number, len(experiment.arms))
        user = f"user-{start}-{number}"
        events.append(exposure(experiment, user, experiment.arms[arm], start, epoch=0))
        if turn % (2 if arm == 1 else 10) == 0:
            events.append(conversion(experiment, user, start))
    return events
