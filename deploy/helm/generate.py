"""Writes the chart's Chart.yaml with trackstop's version, and the plain manifests from the chart.

Run `make manifests` after a change to the chart or to the version.
"""

import re
import subprocess
import sys
from pathlib import Path

from trackstop import __version__

CHART = Path(__file__).resolve().parent / "trackstop"
MANIFESTS = CHART.parents[1] / "kubernetes"

_NOTICE = "# Written by deploy/helm/generate.py. Change it there or in the chart, and run `make manifests`.\n"
_DESCRIPTION = f"""{_NOTICE}apiVersion: v2
name: trackstop
description: Adaptive A/B/n testing as a streaming service, on Kafka and Redis
version: {__version__}
appVersion: "{__version__}"
kubeVersion: ">=1.29.0-0"
"""


def manifests(helm: str) -> dict[Path, str]:
    """What the chart renders with its default values, and the example application."""
    written = {}
    for name in ("settings.yaml", "consumer.yaml", "app.example.yaml"):
        options = ["--set", "exampleApp.enabled=true", "--show-only", f"templates/{name}"]
        rendered = subprocess.check_output([helm, "template", "trackstop", CHART, *options], text=True)
        documents = re.split(r"(?m)^---\n# Source: .*\n", rendered)[1:]
        written[MANIFESTS / name] = _NOTICE + "---\n".join(f"{document.strip()}\n" for document in documents)
    return written


if __name__ == "__main__":
    (CHART / "Chart.yaml").write_text(_DESCRIPTION)
    for path, text in manifests(sys.argv[1]).items():
        path.write_text(text)
