"""Child processes that never outlive this one.

Each child shares a process group with a tiny shell that reads from a pipe of ours. However this process
ends, the kernel closes the pipe, and the shell kills the group. Unlike PR_SET_PDEATHSIG, this works on
macOS, covers the child's own children, and does not depend on which thread started the child.
"""

import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Self

# The kernel sends SIGHUP to an orphaned group that has a stopped member.
_WATCH = "trap '' HUP INT TERM; read -r _; kill -s KILL 0"


class Child:
    """Starts at once. Its own process group keeps Ctrl-C from it, so the parent stops things in order."""

    def __init__(
        self,
        command: Sequence[str],
        *,
        output: IO[bytes] | None,
        env: Mapping[str, str] | None = None,
        cwd: Path | None = None,
        grace: float = 10.0,
    ) -> None:
        """`output` takes both streams; None inherits them. `grace` is the seconds from SIGTERM to SIGKILL."""
        self._grace = grace
        self._watcher = subprocess.Popen(
            ["/bin/sh", "-c", _WATCH],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        try:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=env,
                cwd=cwd,
                process_group=self._watcher.pid,
            )
        except BaseException:
            self._watcher.communicate()
            raise

    @property
    def running(self) -> bool:
        return self.process.poll() is None

    def stop(self) -> int:
        """Blocks until the child is gone, and returns its exit status. A repeat is harmless."""
        try:
            self.process.terminate()
            self.process.wait(self._grace)
        except subprocess.TimeoutExpired:
            self.process.kill()
        finally:
            if self._watcher.returncode is None:
                self._watcher.communicate()
        return self.process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
