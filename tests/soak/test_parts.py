"""The soak's own means: a cut cuts, a skew skews, and a seed gives the same faults."""

import socket
import subprocess
import sys
import time
from itertools import islice

import hiredis
import pytest

from tests.soak.faults import KINDS
from tests.soak.network import Network
from tests.soak.schedule import draw_faults
from tests.soak.verdicts import Verdicts
from tests.support.clocks import SkewedClock
from trackstop.store.database import script


def connect(port, name):
    client = socket.create_connection(("127.0.0.1", port), timeout=60)
    client.sendall(name)
    return client


@pytest.mark.parametrize("reset", [False, True])
def test_a_cut_holds_only_its_own_links_and_then_delivers_or_resets(reset):
    with Network() as network, socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        port = network.route("server", server.getsockname()[1])
        with connect(port, b"consumer-0") as early, server.accept()[0] as from_early:
            assert from_early.recv(99) == b"consumer-0"
            with network.cut("server", ["consumer-0"], reset=reset):
                from_early.sendall(b"held")
                with (
                    connect(port, b"consumer-0"),
                    connect(port, b"consumer-1") as other,
                    server.accept()[0] as from_other,
                ):
                    assert from_other.recv(99) == b"consumer-1"
                    from_other.sendall(b"passed")
                    assert other.recv(99) == b"passed"
                early.setblocking(False)
                with pytest.raises(BlockingIOError):
                    early.recv(99)
            early.settimeout(60)
            assert early.recv(99) == (b"" if reset else b"held")


@pytest.mark.parametrize(("first_is_answered", "overlaps"), [(True, 0), (False, 1)])
def test_two_batches_are_in_flight_only_if_the_first_has_no_answer_yet(first_is_answered, overlaps):
    advance = hiredis.pack_command(("EVALSHA", script("advance").sha))
    fold, next_fold = (
        hiredis.pack_command(("EVALSHA", script("fold").sha, stamp, "kind", "operations")) for stamp in "ab"
    )
    first = hiredis.pack_command(("CLIENT", "SETNAME", "consumer-0")) + advance + fold + fold
    with Network() as network, socket.create_server(("127.0.0.1", 0)) as server:
        port = network.route("redis-0", server.getsockname()[1])
        with connect(port, first) as consumer, server.accept()[0] as redis:
            assert redis.recv(len(first), socket.MSG_WAITALL) == first
            redis.sendall(b":1\r\n" * (4 if first_is_answered else 3))
            assert consumer.recv(99)
            consumer.sendall(next_fold + next_fold)
            assert redis.recv(999)
            assert network.overlapping_batches() == overlaps


def test_a_running_process_follows_its_skewed_clock(tmp_path):
    clock = SkewedClock(tmp_path / "clock")
    program = "from trackstop.clock import now\nwhile input(): print(now() / 1e6, flush=True)"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen([sys.executable, "-c", program], env=clock.env, **pipes) as child:
        for shift in (0, 86_400, -86_400):
            clock.shift(shift)
            before = time.time()
            child.stdin.write("now\n")
            assert before - 0.001 <= float(child.stdout.readline()) - shift <= time.time() + 0.001
        child.stdin.write("\n")


def test_a_seed_fixes_the_faults_and_every_kind_comes():
    def drawn(seed):
        return list(islice(draw_faults(seed, list(KINDS)), len(KINDS)))

    assert drawn(1) == drawn(1) != drawn(2)
    assert {fault.kind for fault in drawn(1)} == set(KINDS)


@pytest.mark.parametrize(
    ("verdict", "asked_later", "is_a_problem"),
    [("better", True, False), ("undecided", True, True), ("undecided", False, False), ("worse", False, True)],
)
def test_an_answer_may_lack_a_verdict_only_if_it_was_asked_for_earlier(verdict, asked_later, is_a_problem):
    def report(verdict):
        return {"experiment": "test", "decided": False, "arms": {"b": {"verdict": verdict, "guardrails": {}}}}

    verdicts, earlier = Verdicts(), time.monotonic()
    verdicts.note(report("better"), earlier, "a consumer")
    verdicts.note(report(verdict), time.monotonic() + 1 if asked_later else earlier, "another")
    assert bool(verdicts.problems) == is_a_problem
