import pytest

from tests.support import redis_servers
from tests.support.commands import http
from tests.support.metrics import sample
from tests.support.redis_servers import RedisServer, node_id
from tests.support.trial import PATIENT, Trial
from tests.support.waiting import wait_for

EITHER_MAKE = pytest.mark.parametrize("valkey", [True, False], ids=["valkey", "redis-7.0"])


def count_some(trial):
    trial.send_visits()
    trial.expect_counted()


def test_a_redis_that_is_killed_and_keeps_its_data_costs_nothing(kafka):
    with RedisServer("--appendonly", "yes") as redis, Trial(redis.url, kafka) as trial:
        consumer = trial.begin()
        with trial.steady_visits():
            trial.wait_for_progress()
            redis.kill()
            consumer.wait_for_log(f"Redis at 127.0.0.1:{redis.port}")
            assert not consumer.is_ready()
            assert http(f"{consumer.url}/healthz")[0] == 200
            redis.start()
        trial.expect_exact()
        assert "Traceback" not in consumer.log


@EITHER_MAKE
def test_a_restore_of_older_data_is_replayed_though_the_consumer_never_saw_redis_away(valkey, kafka):
    with RedisServer(valkey=valkey) as redis, Trial(redis.url, kafka) as trial:
        consumer = trial.begin()
        with trial.steady_visits():
            trial.wait_for_progress()
            redis.client.save()
            trial.wait_for_progress()
        trial.expect_exact()
        consumer.freeze()
        redis.kill()
        redis.start()
        consumer.thaw()
        trial.expect_exact()


def test_a_restore_while_no_consumer_runs_is_replayed(apache_kafka):
    """The group's own committed offsets are ahead of Redis here, and must not be believed."""
    with RedisServer() as redis, Trial(redis.url, apache_kafka, PATIENT) as trial:
        consumer = trial.begin()
        count_some(trial)
        redis.client.save()
        count_some(trial)
        consumer.stop()
        redis.kill()
        redis.start()
        trial.consumer()
        trial.expect_counted()


def test_a_redis_that_comes_back_empty_is_refilled_though_a_command_reached_it_first(kafka):
    with RedisServer() as redis, Trial(redis.url, kafka) as trial:
        consumer = trial.begin()
        count_some(trial)
        consumer.freeze()
        redis.kill()
        redis.start()
        trial.run("list")
        consumer.thaw()
        trial.expect_exact()


@pytest.mark.parametrize("told_at_once", [True, False])
def test_a_new_consumer_on_an_empty_redis_names_the_experiments_and_can_restore_them(told_at_once, kafka):
    with RedisServer() as redis, Trial(redis.url, kafka, PATIENT) as trial:
        consumer = trial.begin()
        count_some(trial)
        consumer.stop()
        redis.kill()
        redis.start()
        if not told_at_once:
            consumer = trial.consumer()
            assert any(PATIENT.name in line and "--restore" in line for line in consumer.log.splitlines())
            trial.wait_until_all_own_partitions()
            wait_for(
                lambda: sample(consumer, "trackstop_events_total") >= len(trial.events), "the topics' end"
            )
            consumer.stop()
        trial.consumer("--restore")
        if not told_at_once:
            assert any("rebuild" in message for message in trial.lost_events())
            trial.run("rebuild", PATIENT.name)
        trial.expect_counted()
        assert not trial.lost_events()


def test_a_sentinel_failover_to_a_replica_that_is_behind_is_replayed(kafka):
    with redis_servers.sentinel() as redis, Trial(redis.url, kafka) as trial:
        master, replica = redis.nodes
        trial.begin()
        count_some(trial)
        replica.fall_behind(master)
        count_some(trial)
        assert replica.client.dbsize() < master.client.dbsize()
        with trial.steady_visits():
            master.kill()
            wait_for(lambda: replica.client.info("replication")["role"] == "master", "the failover")
        trial.expect_exact()


def test_one_master_of_a_cluster_that_comes_back_older_is_replayed(kafka):
    with redis_servers.cluster() as redis, Trial(redis.url, kafka) as trial:
        trial.begin()
        count_some(trial)
        for node in redis.nodes:
            node.client.save()
        trial.send_visits()
        trial.expect_exact()
        for node in redis.nodes[:2]:
            node.kill()
            node.start()
            count_some(trial)
        trial.expect_exact()


def test_a_cluster_failover_to_a_replica_that_is_behind_is_replayed(kafka):
    """The master that dies is the one in the URL."""
    with (
        redis_servers.cluster() as redis,
        redis_servers.cluster_replica(redis.nodes[0], redis.nodes) as replica,
        Trial(redis.url, kafka, PATIENT) as trial,
    ):
        master = redis.nodes[0]
        trial.begin()
        count_some(trial)
        replica.fall_behind(master)
        count_some(trial)
        assert replica.client.dbsize() < master.client.dbsize()
        with trial.steady_visits():
            master.kill()
            replica.client.execute_command("CLUSTER", "FAILOVER", "TAKEOVER")
        trial.env["TRACKSTOP_REDIS_URL"] = replica.url  # For the check. The consumer keeps the old one.
        trial.expect_counted()


def test_a_shard_that_moves_between_masters_under_live_traffic_costs_nothing(kafka):
    with redis_servers.cluster() as redis, Trial(redis.url, kafka, PATIENT) as trial:
        trial.begin()
        trial.send_visits(2000)
        trial.expect_counted()
        slot = redis.nodes[0].client.execute_command("CLUSTER", "KEYSLOT", "{0}")

        def keys_on(node):
            return node.client.execute_command("CLUSTER", "GETKEYSINSLOT", slot, 10)

        source, target, _ = sorted(redis.nodes, key=lambda node: not keys_on(node))
        assert keys_on(source)
        with trial.steady_visits():
            target.client.execute_command("CLUSTER", "SETSLOT", slot, "IMPORTING", node_id(source))
            source.client.execute_command("CLUSTER", "SETSLOT", slot, "MIGRATING", node_id(target))
            while keys := keys_on(source):
                source.client.migrate("127.0.0.1", target.port, keys, 0, 60_000)
                trial.send_visits(10)
            for node in (target, source):
                node.client.execute_command("CLUSTER", "SETSLOT", slot, "NODE", node_id(target))
        trial.expect_counted()


def test_a_redis_that_hangs_and_then_runs_what_it_was_sent_counts_nothing_twice(kafka):
    with RedisServer() as redis, Trial(redis.url, kafka) as trial:
        consumer = trial.begin()
        with trial.steady_visits():
            trial.wait_for_progress()
            redis.process.freeze()
        wait_for(lambda: not consumer.is_ready(), "the consumer to give up its call")
        redis.process.thaw()
        trial.expect_exact()


@EITHER_MAKE
def test_out_of_memory_stops_the_counting_says_so_and_it_goes_on_afterwards(valkey, kafka):
    with RedisServer(valkey=valkey) as redis, Trial(redis.url, kafka) as trial:
        consumer = trial.begin()
        count_some(trial)
        # Room for part of what follows, so that memory runs out in the middle of it.
        redis.client.config_set("maxmemory", redis.client.info("memory")["used_memory"] + 300_000)
        trial.send_visits(10_000)
        wait_for(lambda: "memory" in http(f"{consumer.url}/readyz")[1], "/readyz to name the cause")
        assert "memory" in consumer.log
        assert 0 < trial.report()["users"] < 9_000
        redis.client.config_set("maxmemory", 0)
        trial.expect_exact()
        consumer.wait_until_ready()


@pytest.mark.parametrize("policy", ["allkeys-lru", "noeviction"])
def test_an_evicting_policy_is_named_at_the_start(policy, kafka):
    options = ["--maxmemory", "100mb", "--maxmemory-policy", policy]
    with RedisServer(*options) as redis, Trial(redis.url, kafka) as trial:
        log = trial.consumer().log
    assert ("maxmemory-policy" in log and policy in log) == (policy != "noeviction")
