"""Cluster, Sentinel, TLS and ACL users."""

import asyncio
from itertools import count

import pytest

from tests.allocator.example_plans import (
    ARMS,
    NAME,
    PATIENT,
    all_to,
    follow,
    make_plan,
    publish,
    stored,
    users,
)
from tests.support import redis_servers
from tests.support.ports import free_port
from tests.support.waiting import wait_for, wait_until_equal
from trackstop_allocator import Allocator, AsyncAllocator, UnavailableError
from trackstop_allocator.common.connection import REDIS_ERRORS, connect


async def assign_all(url, crowd):
    async with AsyncAllocator(url, deadline=PATIENT) as allocator:
        return await asyncio.gather(*(allocator.assign(NAME, user) for user in crowd))


def wait_for_plan(allocator, arm):
    """Until new users, of many shards in a row, are stored with this arm."""
    numbers = count()

    def batch():
        return {(a.arm, a.reason) for a in (allocator.assign(NAME, f"n{next(numbers)}") for _ in range(20))}

    wait_until_equal(batch, {(arm, "assigned")})


@pytest.mark.parametrize("kind", ["cluster", "sentinel", "tls", "acl"])
def test_users_keep_their_arms(kind):
    with getattr(redis_servers, kind)() as deployment, connect(deployment.url, timeout=PATIENT) as client:
        publish(client, make_plan())
        first = asyncio.run(assign_all(deployment.url, users(300)))
        assert {answer.reason for answer in first} == {"assigned"}
        assert [answer.arm for answer in first] == [ARMS[stored(client, user)[0]] for user in users(300)]
        with Allocator(deployment.url, deadline=PATIENT) as allocator:
            follow(client, all_to("long", epoch=1), allocator)
            assert [allocator.assign(NAME, user) for user in users(300)] == first
        if kind == "cluster":
            assert all(node.client.dbsize() > 30 for node in deployment.nodes)


def test_the_documented_acl_is_enough():
    rules = "~trackstop:* +ping +get +hgetall +eval +hget +hset +command +cluster|slots"
    with redis_servers.acl(rules) as deployment:
        publish(deployment.nodes[0].client, make_plan())
        assert asyncio.run(assign_all(deployment.url, ["u"]))[0].reason == "assigned"


def test_a_wrong_password_is_never_repeated():
    with (
        redis_servers.acl() as deployment,
        Allocator(deployment.url.replace("s3cr3t", "s3cr3t2")) as allocator,
    ):
        with pytest.raises(UnavailableError, match="Redis at 127") as caught:
            allocator.assign(NAME, "u")
        assert "s3cr3t" not in str(caught.value)


def test_it_follows_a_sentinel_failover():
    with redis_servers.sentinel() as deployment:
        master, replica = deployment.nodes
        publish(master.client, all_to("short"))
        with Allocator(deployment.url, deadline=PATIENT) as allocator:
            first = allocator.assign(NAME, "known")
            wait_for(lambda: stored(replica.client, "known"), "replication")
            master.kill()
            assert allocator.assign(NAME, "during").arm == "short"
            wait_for(lambda: stored(replica.client, "during"), "the backlog")
            publish(replica.client, all_to("long", epoch=1))
            wait_for_plan(allocator, "long")
            wait_until_equal(lambda: allocator.assign(NAME, "known"), first)


def knows_every_role(node):
    roles = node.client.execute_command("CLUSTER", "NODES")
    return (roles.count(b"master"), roles.count(b"slave")) == (3, 1) and redis_servers.serves_every_slot(node)


def test_it_outlives_the_cluster_node_that_its_url_names():
    bus_port = free_port()
    with (
        redis_servers.cluster() as deployment,
        redis_servers.RedisServer("--cluster-enabled", "yes", "--cluster-port", bus_port) as heir,
    ):
        named, *others = deployment.nodes
        for node in deployment.nodes:
            node.client.execute_command("CLUSTER", "MEET", "127.0.0.1", heir.port, bus_port)
        name = named.client.execute_command("CLUSTER", "MYID")
        wait_for(lambda: heir.client.execute_command("CLUSTER", "REPLICATE", name), ignoring=REDIS_ERRORS)
        with connect(others[0].url, timeout=PATIENT) as client:
            publish(client, all_to("short"))
        wait_for(lambda: heir.client.info("replication")["master_link_status"] == "up", "replication")
        wait_for(lambda: all(map(knows_every_role, (*others, heir))), "the Cluster to agree")
        with Allocator(deployment.url, deadline=PATIENT) as allocator:
            wait_for_plan(allocator, "short")
            named.kill()
            assert {allocator.assign(NAME, user).arm for user in users(50)} == {"short"}
            heir.client.execute_command("CLUSTER", "FAILOVER", "TAKEOVER")

            def store_all():
                with connect(others[0].url, timeout=PATIENT) as client:
                    publish(client, all_to("long", epoch=1))
                    return all(stored(client, user) for user in users(50))

            wait_for(store_all, "the backlog", ignoring=(*REDIS_ERRORS, UnavailableError))
            wait_for_plan(allocator, "long")
