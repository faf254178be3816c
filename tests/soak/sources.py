"""Tells which node made a connection, since all of them run on one host."""

import re

SOAK = "soak"
"""The client name of the soak's own connections, which are never cut."""

_REDIS_HOSTS = [f"127.0.0.{10 + index}" for index in range(6)]
_NAMED_CLIENT = re.compile(rb"(consumer|sidecar)-\d|" + SOAK.encode())
_BROKERS_CLIENT_ID = re.compile(rb"(?:raft-client-|broker-|)(\d)(?:-fetcher-\d+)?")
_CLIENT_ID_AT = 14
"""In a Kafka request, after its two bytes of length."""


def redis_host(index):
    """The loopback address that this Redis node connects from."""
    return _REDIS_HOSTS[index]


def name_source(host, first_bytes):
    """None if it cannot be told. A program's name is its client id in Kafka and its client name in Redis."""
    if host in _REDIS_HOSTS:
        return f"redis-{_REDIS_HOSTS.index(host)}"
    if named := _NAMED_CLIENT.search(first_bytes[:80]):
        return named[0].decode()
    length = int.from_bytes(first_bytes[_CLIENT_ID_AT - 2 : _CLIENT_ID_AT])
    if broker := _BROKERS_CLIENT_ID.fullmatch(first_bytes[_CLIENT_ID_AT : _CLIENT_ID_AT + length]):
        return f"broker-{broker[1].decode()}"
    return None
