"""`trackstop.Client`"""

import msgspec

from trackstop.api.report import Report
from trackstop.api.transport import Transport
from trackstop.config.experiment_file import Spec, document_of
from trackstop.model import report as model
from trackstop.model.preview import Preview
from trackstop.text.audit import AuditLine, AuditTrail

_EXPERIMENT = "/v1/experiments/{name}"


class _Listing(msgspec.Struct):
    experiments: list[model.Report]


class Client:
    """Reads reports and makes changes through a consumer's API. One serves any number of threads.

    Every call raises UnavailableError if the consumer does not answer in time, and UnauthorizedError if it
    wants another token. A call about one experiment may raise UnknownExperimentError, and a change may raise
    InvalidInputError or RefusedError. `by` and `reason` go into the audit trail. A change that timed out may
    have been made, and is safe to repeat.
    """

    def __init__(
        self, url: str = "http://127.0.0.1:8470", token: str | None = None, *, timeout: float = 30
    ) -> None:
        """`timeout` is the seconds to wait for a connection, and then for each part of the answer."""
        self._transport = Transport(url, token=token, timeout=timeout)

    def __repr__(self) -> str:
        return f"Client({self._transport.url!r})"

    def report(self, name: str) -> Report:
        """The experiment's report, from current counts."""
        return Report._of(self._transport.call("GET", _EXPERIMENT, model.Report, name=name))

    def reports(self) -> list[Report]:
        """The latest report of every experiment, by name."""
        return [
            Report._of(report)
            for report in self._transport.call("GET", "/v1/experiments", _Listing).experiments
        ]

    def audit(self, name: str) -> tuple[AuditLine, ...]:
        """Who changed the experiment, when and why."""
        return self._transport.call("GET", "/v1/audit/{name}", AuditTrail, name=name).changes

    def apply(self, spec: Spec, *, by: str = "") -> Report:
        """Create and start the experiment, or edit the one with its name. `spec` is a path or a dict."""
        name, document = document_of(spec)
        return Report._of(
            self._transport.call("PUT", _EXPERIMENT, model.Report, name=name, query={"by": by}, body=document)
        )

    def preview(self, spec: Spec) -> Preview:
        """What `apply` would change, and whether that is allowed. It changes nothing."""
        name, document = document_of(spec)
        return self._transport.call(
            "PUT", _EXPERIMENT, Preview, name=name, query={"dry_run": "true"}, body=document
        )

    def pause(self, name: str, *, by: str = "", reason: str = "") -> Report:
        """Give everyone the control, outside the experiment, until `resume`."""
        return self._change(name, "pause", by=by, reason=reason)

    def resume(self, name: str, *, by: str = "", reason: str = "") -> Report:
        return self._change(name, "resume", by=by, reason=reason)

    def stop(self, name: str, *, serve: str | None = None, by: str = "", reason: str = "") -> Report:
        """End the experiment, and give everyone the arm `serve`, or else the control."""
        return self._change(name, "stop", serve=serve, by=by, reason=reason)

    def disable(self, name: str, arm: str, *, by: str = "", reason: str = "") -> Report:
        """Switch one arm off for good. Its users get the control."""
        return self._change(name, "disable", arm=arm, by=by, reason=reason)

    def delete(self, name: str) -> None:
        """Remove the experiment with its counts, assignments and audit trail. This cannot be undone."""
        self._transport.call("DELETE", _EXPERIMENT, dict[str, object], name=name)

    def _change(self, name: str, verb: str, **options: str | None) -> Report:
        return Report._of(
            self._transport.call("POST", f"{_EXPERIMENT}/{verb}", model.Report, name=name, body=options)
        )
