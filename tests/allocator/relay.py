"""Stands between an allocator and a test's Redis, and delays every reply."""

import socket
import socketserver
import threading
import time
from contextlib import suppress


class SlowRelay(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, redis_port):
        super().__init__(("127.0.0.1", 0), None)
        self.url = f"redis://127.0.0.1:{self.server_address[1]}"
        self.delay = 0
        self._redis_port = redis_port
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def finish_request(self, request, _):
        with socket.create_connection(("127.0.0.1", self._redis_port)) as upstream:
            threading.Thread(target=self._copy, args=(request, upstream, False), daemon=True).start()
            self._copy(upstream, request, True)

    def _copy(self, source, sink, is_delayed):
        with suppress(OSError):
            while data := source.recv(65_536):
                time.sleep(self.delay * is_delayed)
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
