"""Times known users in this process, once for each line of input: `python -m ... REDIS_URL EXPERIMENT`.

It imports only what release 0.1 has too, so that either can run it.
"""

import sys
import time

from trackstop_allocator import Allocator

if __name__ == "__main__":
    url, name = sys.argv[1:]
    users = [f"known-{number}" for number in range(1_000)]
    with Allocator(url, deadline=10) as allocator:
        for _ in sys.stdin:
            began = time.thread_time()
            answers = [allocator.assign(name, user, "night") for user in users]
            elapsed = time.thread_time() - began
            assert all(answer.reason == "assigned" for answer in answers)
            print(elapsed / len(users) * 1e6, flush=True)
