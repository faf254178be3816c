import io
import json
import sys

import pytest
from msgspec.structs import replace
from rich.console import Console

from tests.web import shop
from tests.web.examples import DECISIVE, EARLY, LOST_EXPOSURES, experiment, planned
from trackstop.model.experiment import Metric, Segment
from trackstop.text import terminal
from trackstop.text.audit import AuditLine


def test_a_report_shows_each_arm_and_what_to_do(capsys):
    history, report = planned(DECISIVE)
    terminal.print_report(report, as_json=False, history=history)
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    short = next(words for words in lines if words[:1] == ["short"])
    assert short[1:5] == ["better", "5,000", "0.2", "+0.1"]
    assert lines.index(["trackstop", "stop", "copy", "--serve", "short"]) < lines.index(short)


def test_the_description_and_the_decision_come_first_and_every_metric_after_them(capsys):
    report = shop.decided().report
    terminal.print_report(report, as_json=False)
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[1:4] == [shop.FILE["description"], "", report.decision.reason]
    assert lines[4].startswith("Expect purchase to change by +")
    text = "\n".join(lines)
    for words in (
        "one-click failed 0.0",
        "one-click clearly down 0.",
        "\nmobile short ",
        "after the window",
    ):
        assert words in text
    assert lines[-1].startswith("δ̂ = ")


def test_a_waiting_report_says_how_far_along_it_is(capsys):
    waiting = replace(shop.waiting().report, progress=0.4, users_needed=123_456, seconds_needed=3.2 * 86_400)
    terminal.print_report(replace(waiting, users_at_most=301_000, seconds_at_most=None), as_json=False)
    expected = (
        "About 40% of the way. Likely to need 3 days and 120,000 more users. At most 300,000 more users."
    )
    assert expected in capsys.readouterr().out


def test_a_report_of_a_file_offers_no_command(capsys):
    terminal.print_report(planned(DECISIVE)[1], as_json=False)
    assert "trackstop" not in capsys.readouterr().out


def test_warnings_are_shown(capsys):
    terminal.print_report(planned(LOST_EXPOSURES)[1], as_json=False)
    shown = capsys.readouterr().out
    assert "Warning (sample_ratio)" in shown
    assert "What to do: Look for exposures" in shown


def test_a_risk_that_underflowed_is_not_shown_as_certainty(capsys):
    terminal.print_report(replace(planned(DECISIVE)[1], delta_hat=0.0), as_json=False)
    assert "δ̂ = <1e-300" in capsys.readouterr().out


def test_names_are_neither_markup_nor_terminal_commands(capsys):
    name = "[/red]:smile:\x1b[2J\u202e"
    segments = (Segment(name=name), Segment(name="other"))
    fields = {"segments": segments, "description": name, "metrics": (Metric(name="visit", label=name),)}
    history, report = planned({"": EARLY, name: EARLY}, experiment(name, ("control", name, "long"), **fields))
    terminal.print_report(report, as_json=False, history=history)
    terminal.show(terminal.list_view([report]))
    terminal.show(terminal.audit_view([AuditLine("now", "start", name, name)]))
    shown = capsys.readouterr().out
    assert shown.count(r"[/red]:smile:\x1b[2J\u202e") == shown.count("smile") > 8
    assert not {"\x1b", "\u202e"} & set(shown)


def test_a_narrow_terminal_cuts_nothing_off():
    console = Console(width=50, file=io.StringIO())
    console.print(terminal.report_view(planned(DECISIVE, experiment(arms=("control", "x" * 90, "long")))[1]))
    assert "…" not in console.file.getvalue()


@pytest.mark.parametrize("as_json", [True, False])
def test_an_ascii_locale_loses_no_name(monkeypatch, as_json):
    output = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", output)
    terminal.print_report(planned(DECISIVE, experiment("結"))[1], as_json=as_json)
    written = output.buffer.getvalue()
    assert json.loads(written)["experiment"] == "結" if as_json else written.startswith(rb"\u7d50")
