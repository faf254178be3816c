"""Turns Alertmanager's and Grafana's notifications into changes.

Notifications come late, twice and out of order, so an alert is only a trigger: it is checked against the
experiment as it stands now. Whatever a retry would not mend is answered as an outcome, not as an error.
"""

from datetime import datetime
from typing import Literal

import msgspec
import structlog
from msgspec import Struct

from trackstop.model.limits import MAX_NAME_LENGTH
from trackstop.model.report import Report
from trackstop.model.units import SECOND, Micros, from_datetime
from trackstop.planner import lifecycle
from trackstop.planner.history import History
from trackstop.planner.step import report_of
from trackstop.service.experiments import Experiments
from trackstop.store.stored_experiment import StoredExperiment
from trackstop.text.audit import MAX_REASON_LENGTH
from trackstop_allocator.errors import InvalidInputError, RefusedError, UnknownExperimentError

ACTION_LABEL = "trackstop_action"
START_LABEL = "experiment_start"

_ACTIONS = ("stop", "pause", "disable", "ship", "none")
"""In the order in which one notification's alerts are obeyed: whatever protects users comes before a ship."""
_GOOD_NEWS = frozenset(
    {("verdict", "better"), ("verdict", "no_harm"), ("action", "ship"), ("status", "passed")}
)
"""Labels of our own series. An alert that inherits one names an arm, but cannot mean to switch it off."""
_GRAFANA_FAILURES = ("DatasourceError", "DatasourceNoData")
"""Grafana fires these, with a rule's own labels, when it could not evaluate the rule."""

_log = structlog.get_logger()


class Alert(Struct, frozen=True, rename="camel"):
    """The fields of an alert that matter here. Both senders add others."""

    labels: dict[str, str]
    status: str | None = None
    annotations: dict[str, str] | None = None
    starts_at: datetime | None = None

    @property
    def name(self) -> str:
        return self.labels.get("alertname", "")[:MAX_NAME_LENGTH]

    @property
    def action(self) -> str:
        """Without the label, the safe thing to do to what the alert names."""
        return self.labels.get(ACTION_LABEL) or ("disable" if self.labels.get("arm") else "stop")

    def began_before(self, moment: Micros) -> bool:
        began = from_datetime(self.starts_at) if self.starts_at else 0
        if began <= 0:  # Go writes a time that was never set as the year 1.
            return False
        return began < (moment - moment % SECOND if began % SECOND == 0 else moment)


class Notification(Struct, frozen=True):
    alerts: list[Alert]
    status: str | None = None


class Outcome(Struct, frozen=True):
    """What became of one alert."""

    alert: str
    experiment: str | None
    outcome: Literal["applied", "ignored"]
    message: str


def start_label(history: History) -> str:
    """Tells apart the experiments and runs that have had one name."""
    return str(history.started_at)


def read_notification(body: bytes) -> Notification:
    try:
        return msgspec.json.decode(body, type=Notification)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InvalidInputError(f"this is not an Alertmanager or Grafana notification: {error}") from None


def obey(experiments: Experiments, notification: Notification, *, sender: str) -> list[Outcome]:
    """Act on each alert. Raises UnavailableError when Redis is away, so that the sender tries again."""
    outcomes = []
    for alert in sorted(notification.alerts, key=_precedence):
        name = alert.labels.get("experiment")
        try:
            if (alert.status or notification.status) != "firing":
                raise RefusedError("the alert is not firing")
            outcome = Outcome(alert.name, name, "applied", _act(experiments, alert, sender))
        except (RefusedError, InvalidInputError, UnknownExperimentError) as refusal:
            outcome = Outcome(alert.name, name, "ignored", str(refusal))
        _log.info("alert received", **msgspec.structs.asdict(outcome))
        outcomes.append(outcome)
    return outcomes


def _precedence(alert: Alert) -> int:
    return _ACTIONS.index(alert.action) if alert.action in _ACTIONS else len(_ACTIONS)


def _act(experiments: Experiments, alert: Alert, sender: str) -> str:
    _require_an_order(alert)
    by = f"alert {alert.name or 'without a name'}, from {sender}"
    notes = alert.annotations or {}
    reason = (notes.get("summary") or notes.get("description") or "the alert fired")[:MAX_REASON_LENGTH]

    # The checks and the change are one compare-and-set: two consumers may get two alerts at once.
    def change(entry: StoredExperiment, now: Micros) -> History:
        history = entry.history
        _require_current(alert, history, experiments)
        if alert.action == "pause":
            _require_not_overruled(alert, history)
            return lifecycle.pause(history, now=now, by=by, reason=reason)
        if alert.action == "disable":
            return lifecycle.disable(history, _arm_to_disable(alert, history), now=now, by=by, reason=reason)
        counts = experiments.counts(entry)
        serve = _arm_to_ship(history, report_of(history, counts, now)) if alert.action == "ship" else None
        return lifecycle.stop(history, counts, serve=serve, now=now, by=by, reason=reason)

    changed = experiments.change(alert.labels["experiment"], change)
    if alert.action == "disable":
        return f"switched {alert.labels['arm']!r} off"
    return "paused" if alert.action == "pause" else f"stopped, serving {changed.serve!r}"


def _require_an_order(alert: Alert) -> None:
    if alert.action not in _ACTIONS:
        raise RefusedError(f"{ACTION_LABEL} must be one of {', '.join(_ACTIONS)}")
    if alert.action == "none":
        raise RefusedError("the alert only informs")
    if alert.name in _GRAFANA_FAILURES:
        raise RefusedError("Grafana could not evaluate the rule, which says nothing of the experiment")
    if not alert.labels.get("experiment"):
        raise RefusedError("the alert has no experiment label")


def _require_current(alert: Alert, history: History, experiments: Experiments) -> None:
    if start := alert.labels.get(START_LABEL):
        if start != start_label(history):
            raise RefusedError("the alert is about an earlier experiment of this name")
    elif alert.began_before(history.started_at) and (
        history.run > 1 or experiments.catalog.had_predecessor(history.experiment.name)
    ):
        raise RefusedError("the alert began before this experiment did")
    if history.state == "stopped":
        raise RefusedError("the experiment is already stopped")


def _require_not_overruled(alert: Alert, history: History) -> None:
    if history.state == "paused":
        raise RefusedError("the experiment is already paused")
    if any(change.action == "resume" and alert.began_before(change.at) for change in history.changes):
        raise RefusedError("the experiment was resumed after the alert began")


def _arm_to_disable(alert: Alert, history: History) -> str:
    arm = alert.labels.get("arm")
    if not arm:
        raise RefusedError("the alert has no arm label")
    if arm in history.disabled:
        raise RefusedError(f"{arm!r} is already switched off")
    if not _GOOD_NEWS.isdisjoint(alert.labels.items()) and not alert.labels.get(ACTION_LABEL):
        raise RefusedError(f"the alert is good news about {arm!r}: say what to do with {ACTION_LABEL}")
    return arm


def _arm_to_ship(history: History, report: Report) -> str | None:
    """The decision's arm, or None for the control where `on_decision` asks for that."""
    decision = report.decision
    if history.state == "paused":
        raise RefusedError("the experiment is paused, so nothing ships")
    if decision.action == "wait":
        raise RefusedError(f"the decision is to wait: {decision.reason}")
    if history.experiment.on_decision == "control":
        return None
    chosen = decision.arm if decision.action == "ship" else history.experiment.arms[0]
    if report.serving not in (None, chosen):
        raise RefusedError(
            f"everyone gets {report.serving!r}, but the decision is {chosen!r}: a person must choose"
        )
    return chosen
