"""examples/, run as its README says."""

import json
import subprocess
import sys

from tests.support.commands import Process, Trackstop, http
from tests.support.ports import free_port
from tests.support.tools import REPOSITORY
from tests.support.waiting import wait_for, wait_until_equal

EXAMPLES = REPOSITORY / "examples"


def test_the_shop_reaches_a_decision_and_ships_it(tmp_path):
    assert len((EXAMPLES / "shop.py").read_text().splitlines()) < 60
    with Trackstop() as trackstop:
        trackstop.start("up", "--dir", tmp_path)
        endpoints = wait_for(
            lambda: json.loads((tmp_path / "endpoints.json").read_text()), timeout=120, ignoring=OSError
        )
        trackstop.env |= {
            "TRACKSTOP_REDIS_URL": endpoints["redis"],
            "TRACKSTOP_KAFKA_BROKERS": endpoints["kafka"],
        }
        trackstop.run("apply", EXAMPLES / "pay-button.toml")
        port = free_port()
        shop = trackstop.enter_context(
            Process([sys.executable, EXAMPLES / "shop.py", port], env=trackstop.env)
        )
        shop.wait_for_log("The shop is open")

        def says_pay_now(visitor):
            return "Pay now" in http(f"http://127.0.0.1:{port}/", headers={"Cookie": f"visitor={visitor}"})[1]

        wait_for(lambda: says_pay_now("tester"), "the plan")
        assert {says_pay_now(number) for number in range(30)} == {True, False}
        subprocess.run([sys.executable, EXAMPLES / "shoppers.py", str(port)], check=True)
        wait_until_equal(
            lambda: {says_pay_now(number) for number in range(30)}, {True}, timeout=120, interval=0.5
        )
        report = trackstop.json("status", "pay-button")
        assert (report["decided"], report["arms"]["direct"]["verdict"]) == (True, "better")
