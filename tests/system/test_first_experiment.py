import os
import re
import sys
from pathlib import Path

from tests.support.commands import Process, Trackstop
from tests.support.tools import REPOSITORY, require_tool


def test_the_commands_of_the_first_experiment_ship_the_winner(tmp_path):
    require_tool("curl")
    page = (REPOSITORY / "docs" / "first-experiment.md").read_text()
    script = "".join(re.findall(r"^```sh\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
    env = Trackstop().env | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "no_proxy": "*"}
    with Process([require_tool("bash"), "-eu", "-c", script], env=env, cwd=tmp_path) as shell:
        try:
            assert shell.process.wait(240) == 0
        finally:
            print(shell.log, (tmp_path / "up.log").read_text())
    first, last = re.findall(r'\{"experiment".*?\}', shell.log)
    assert re.search(r'"in_experiment": ?true', first)
    assert re.search(r"short .* better", shell.log)
    assert re.search(r'"arm": ?"short".*"in_experiment": ?false', last)
    assert not (tmp_path / ".trackstop" / "endpoints.json").exists()
