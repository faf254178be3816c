import subprocess

import pytest
import yaml

from tests.deploy.outside import DEPLOY
from tests.support.tools import REPOSITORY, require_tool

RULES = [
    rule
    for group in yaml.safe_load((DEPLOY / "prometheus" / "rules.yml").read_text())["groups"]
    for rule in group["rules"]
]
CASES = DEPLOY / "prometheus" / "rules_test.yml"


def test_the_rules_pass_their_cases():
    done = subprocess.run([require_tool("promtool"), "test", "rules", CASES], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_alert_has_a_case_in_which_it_fires_and_one_in_which_it_does_not():
    checks = [
        check for case in yaml.safe_load(CASES.read_text())["tests"] for check in case["alert_rule_test"]
    ]
    covered = {(check["alertname"], "exp_alerts" in check) for check in checks}
    assert covered == {(rule["alert"], fires) for rule in RULES for fires in (True, False)}


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule["alert"])
def test_an_alert_has_a_runbook_entry(rule):
    assert rule["annotations"]["runbook"] == f"docs/operations.md#{rule['alert'].lower()}"
    assert f"\n### {rule['alert']}\n" in (REPOSITORY / "docs" / "operations.md").read_text()


@pytest.mark.parametrize("action", sorted({rule["labels"]["trackstop_action"] for rule in RULES}))
def test_an_alert_reaches_the_hook_only_if_it_asks_for_a_change(action):
    config = f"--config.file={DEPLOY / 'alertmanager' / 'alertmanager.yml'}"
    command = [require_tool("amtool"), "config", "routes", "test", config, f"trackstop_action={action}"]
    receivers = subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    assert receivers == ("people" if action == "none" else "trackstop,people")
