"""A sidecar that keeps running through a restart, with a full cache and the old run's tokens."""

import pytest

from tests.store.harness import Store, experiment
from tests.support.commands import Trackstop
from tests.support.released import RELEASES, ReleasedTrackstop
from tests.support.waiting import wait_until_equal


@pytest.mark.parametrize("release", [*RELEASES, None], ids=lambda release: str(release or "this release"))
def test_a_running_sidecar_draws_its_users_anew(release, released_source, redis_url):
    servers = {"redis_url": redis_url}
    commands = ReleasedTrackstop(release=release, **servers) if release else Trackstop(**servers)
    with Store(redis_url) as store, commands:
        store.apply(experiment())
        sidecar = commands.allocator("--token-secret", "s")

        def ask(user, token=""):
            return sidecar.json(f"/v1/assign?experiment=test&user={user}{token and f'&token={token}'}")

        before = {user: ask(user) for user in range(40)}
        store.experiments.stop("test", serve="b", by="test")
        wait_until_equal(lambda: ask("new")["reason"], "stopped")
        epoch = store.experiments.restart("test", by="test").epochs[0].number
        wait_until_equal(lambda: ask("new")["epoch"], epoch)
        after = {user: ask(user, answer["token"]) for user, answer in before.items()}
    assert {(answer["in_experiment"], answer["epoch"]) for answer in after.values()} == {(True, epoch)}
    assert any(after[user]["arm"] != before[user]["arm"] for user in before)  # It fails once in 3 ** 40 runs.
