"""Imports all of trackstop once, and then forks a process for each command that `forks.py` asks for.

Its standard input is a socket. Each request brings three streams, and a socket of that command's own.
"""

import gc
import importlib
import json
import os
import pkgutil
import signal
import socket
import sys
import threading
from contextlib import suppress


def import_everything():
    for name in ("trackstop", "trackstop_allocator"):
        for module in pkgutil.walk_packages(importlib.import_module(name).__path__, f"{name}."):
            with suppress(Exception):  # The command that needs this module will say what is wrong with it.
                importlib.import_module(module.name)
    gc.freeze()


def wait_for_a_request(requests):
    """Returns only in a fork. The server itself exits when the tests have gone."""
    while descriptors := socket.recv_fds(requests, 1, 4)[1]:
        if os.fork() == 0:
            requests.close()
            return descriptors
        for descriptor in descriptors:
            os.close(descriptor)
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
    with suppress(ChildProcessError):
        while True:
            os.wait()
    os._exit(0)


def watch(pid, test):
    """Tells the test the exit status, and kills the command's process group once the test hangs up.

    The process is reaped last, so that its id is not given to another while the test may still signal it.
    """

    def tell_the_status():
        ended = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
        with suppress(OSError):
            test.sendall(b"%11d" % (ended.si_status if ended.si_code == os.CLD_EXITED else -ended.si_status))

    telling = threading.Thread(target=tell_the_status)
    with suppress(OSError):
        os.setpgid(pid, pid)
        telling.start()
        test.recv(1)
    with suppress(OSError):
        os.killpg(pid, signal.SIGKILL)
    telling.join()
    os.waitpid(pid, 0)
    os._exit(0)


def become(request, streams):
    """Leaves this process as `python -m trackstop` would be at its start."""
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        os.dup2(streams[number], number)
        old, by_line = getattr(sys, name), name == "stderr" or os.environ.get("PYTHONUNBUFFERED")
        options = {"encoding": old.encoding, "errors": old.errors, "newline": "\n", "closefd": False}
        stream = os.fdopen(number, old.mode, 1 if by_line else -1, **options)
        setattr(sys, name, stream)
        setattr(sys, f"__{name}__", stream)
    for descriptor in streams:
        os.close(descriptor)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)  # The tests themselves may run under nohup.
    os.chdir(request["cwd"])
    os.environ.clear()
    os.environ.update(request["env"])
    sys.argv[1:] = request["arguments"]


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    import_everything()
    *streams, descriptor = wait_for_a_request(socket.socket(fileno=os.dup(0)))
    with socket.socket(fileno=descriptor) as test:
        with test.makefile() as lines:
            request = json.loads(lines.readline())
        if pid := os.fork():
            for descriptor in streams:
                os.close(descriptor)
            watch(pid, test)
        os.setpgid(0, 0)
        become(request, streams)
        test.sendall(b"%11d" % os.getpid())

    from trackstop.cli.main import main

    main()
