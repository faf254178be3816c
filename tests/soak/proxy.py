"""A proxy on loopback that carries every connection between the soak's nodes, and can cut any of them.

A cut link is silent, as in a real partition: nothing is refused, and what was sent waits.
It takes orders on its standard input, and ends when that closes.
"""

import asyncio
import json
import sys
from collections import deque

import hiredis

from tests.soak.sources import name_source
from trackstop.store.database import script

_HOST = "127.0.0.1"
_FOLD = [b"EVALSHA", script("fold").sha.encode()]


class _Calls:
    """What a consumer has asked of Redis on one connection. The folds of one batch share a stamp."""

    def __init__(self, proxy):
        self._proxy = proxy
        self._commands, self._replies = hiredis.Reader(), hiredis.Reader()
        self._unanswered = deque()
        """Each call's stamp, or None if it is no fold."""

    def sent(self, data):
        self._commands.feed(data)
        while (command := self._commands.gets()) is not False:
            stamp = command[-3] if command[:2] == _FOLD else None
            if stamp and stamp not in self._unanswered:
                self._proxy.overlaps += any(self._unanswered)
            self._unanswered.append(stamp)

    def answered(self, data):
        self._replies.feed(data)
        while self._replies.gets() is not False and self._unanswered:
            self._unanswered.popleft()


class _End(asyncio.Protocol):
    """One of a connection's two sockets."""

    def __init__(self, connection):
        self._connection = connection
        self.transport = self.other = None
        self.note = lambda data: None
        """Sees all that comes in."""

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        self.note(data)
        if self.other.transport:
            self.other.transport.write(data)
        else:
            self._connection.begin(data)

    def connection_lost(self, _):
        self._connection.close()


class _Connection:
    def __init__(self, proxy, target, port):
        self.link = None
        """The names of the two nodes."""
        self.client, self._server = _End(self), _End(self)
        self.client.other, self._server.other = self._server, self.client
        self._proxy, self._target, self._port = proxy, target, port
        self._first_bytes = self._dialling = None

    def begin(self, first_bytes):
        self.client.transport.pause_reading()
        host, _ = self.client.transport.get_extra_info("peername") or ("", 0)
        source = name_source(host, first_bytes)
        self.link = frozenset({source, self._target})
        if str(source).startswith("consumer") and self._target.startswith("redis"):
            calls = _Calls(self._proxy)
            calls.sent(first_bytes)
            self.client.note, self._server.note = calls.sent, calls.answered
        self._first_bytes = first_bytes
        self._proxy.connections.add(self)
        self.obey_cuts()

    def obey_cuts(self):
        is_cut = self._proxy.is_cut(self.link)
        if self._server.transport:
            for end in (self.client, self._server):
                (end.transport.pause_reading if is_cut else end.transport.resume_reading)()
        elif not is_cut and not self._dialling:
            self._dialling = asyncio.create_task(self._dial())

    def close(self):
        self._proxy.connections.discard(self)
        for end in (self.client, self._server):
            if end.transport:
                end.transport.close()

    async def _dial(self):
        try:
            await asyncio.get_running_loop().create_connection(lambda: self._server, _HOST, self._port)
        except OSError:
            return self.close()
        self._server.transport.write(self._first_bytes)
        return self.close() if self.client.transport.is_closing() else self.obey_cuts()


class _Proxy:
    """Each coroutine is an order that `Network` may give."""

    def __init__(self):
        self.connections = set()
        self.overlaps = 0
        self._cuts = []

    def is_cut(self, link):
        return any(link in links for links in self._cuts)

    async def route(self, name, port, public):
        loop = asyncio.get_running_loop()
        await loop.create_server(lambda: _Connection(self, name, port).client, _HOST, public)

    async def cut(self, name, others):
        self._cuts.append(links := _links(name, others))
        for connection in self._connections_of(links):
            connection.obey_cuts()

    async def heal(self, name, others, reset):
        self._cuts.remove(links := _links(name, others))
        for connection in self._connections_of(links):
            connection.close() if reset else connection.obey_cuts()

    async def names(self):
        return list({name for connection in self.connections for name in connection.link})

    async def overlapping_batches(self):
        return self.overlaps

    def _connections_of(self, links):
        return [connection for connection in self.connections if connection.link in links]


def _links(name, others):
    return {frozenset({name, other}) for other in others}


async def _obey_orders():
    proxy = _Proxy()
    while line := await asyncio.to_thread(sys.stdin.readline):
        order, *arguments = json.loads(line)
        print(json.dumps(await getattr(proxy, order)(*arguments)), flush=True)


if __name__ == "__main__":
    asyncio.run(_obey_orders())
