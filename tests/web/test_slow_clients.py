"""Clients that send half a request, or take no answer, cost the consumer little and not for long."""

import resource
import socket
import threading
from contextlib import ExitStack

import psutil
import pytest

from tests.support.commands import http
from tests.support.waiting import wait_for

HALVES = {
    "nothing": b"",
    "headers": b"GET /healthz HTTP/1.1\r\nHost: local",
    "a body": b"POST /v1/hooks/alerts HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{",
    "a second request": b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\nGET /hea",
}


def send(url, text):
    client = socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])), timeout=120)
    client.sendall(text)
    return client


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("trackstop.web.server.MAX_WAIT_SECONDS", 1)


@pytest.mark.parametrize("half", HALVES)
def test_half_a_request_is_closed(api, impatient, half):
    with send(api.url, HALVES[half]) as client:
        while client.recv(9_999):
            pass
        assert client.recv(1) == b""


def test_a_trickle_of_bytes_does_not_keep_a_connection(api, impatient):
    with send(api.url, HALVES["headers"]) as client, pytest.raises(ConnectionError):
        wait_for(lambda: client.sendall(b"x"), "the connection to close", interval=0.1)


def test_a_client_that_takes_no_answer_is_closed(api, impatient, health):
    health.problems = lambda: ["x" * 4_000_000]
    with send(api.url, b"GET /readyz HTTP/1.1\r\nHost: localhost\r\n\r\n" * 9) as client:
        address = client.getsockname()

        def is_served():
            return any(link.raddr == address for link in psutil.Process().net_connections())

        client.recv(1)
        wait_for(lambda: not is_served(), "the connection to close")


def test_a_slow_answer_is_not_cut_off(api, impatient, experiments):
    idle_was_closed, overview = threading.Event(), experiments.overview
    experiments.overview = lambda: idle_was_closed.wait(120) and overview()
    with send(api.url, b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n") as asking, send(api.url, b"") as idle:
        assert idle.recv(1) == b""
        idle_was_closed.set()
        assert asking.recv(12) == b"HTTP/1.1 200"


def test_more_half_requests_than_it_has_files_leave_the_consumer_working_and_its_log_short(trackstop):
    consumer = trackstop.consumer()
    process = psutil.Process(consumer.process.pid)
    process.rlimit(resource.RLIMIT_NOFILE, (1_024, 1_024))
    files, logged = process.num_fds(), len(consumer.log)
    own = resource.getrlimit(resource.RLIMIT_NOFILE)
    with ExitStack() as stack:
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(own[0], 2_048), own[1]))
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, own)
        for number in range(1_100):
            stack.enter_context(send(consumer.url, HALVES["headers" if number % 2 else "a body"]))
        assert http(f"{consumer.url}/v1/experiments")[0] == 200
        assert process.num_fds() < files + 600
    assert http(f"{consumer.url}/healthz")[0] == 200
    assert "512 connections are open" in consumer.log
    assert "Traceback" not in consumer.log
    assert len(consumer.log) - logged < 20_000
