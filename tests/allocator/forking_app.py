"""An app that forks its workers after making its allocator, and never closes it."""

import itertools
import os
import signal
import sys
import time

from trackstop_allocator import Allocator, KafkaSettings


def wait_for_the_second_plan(name):
    for number in itertools.count():
        if allocator.assign("checkout", f"{name} {number}", expose=False).epoch == 1:
            return
        time.sleep(0.05)


url, brokers, topic = sys.argv[1:]
signal.alarm(100)
allocator = Allocator(url, deadline=20, publish_to=KafkaSettings(brokers=brokers, exposures_topic=topic))
allocator.assign("checkout", "parent")
for name in ("child-0", "child-1", "child-2"):
    if os.fork() == 0:
        signal.alarm(100)
        wait_for_the_second_plan(name)
        sys.exit(allocator.assign("checkout", name).reason != "assigned")
print("forked", flush=True)
failures = sum(os.wait()[1] != 0 for _ in range(3))
wait_for_the_second_plan("parent")
allocator.assign("checkout", "parent afterwards")
sys.exit(failures)
