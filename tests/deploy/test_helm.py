import json
import runpy
import subprocess

import pytest
import yaml

from tests.deploy.outside import DEPLOY, TOKEN
from tests.deploy.pods import Pods, lint, resources_in
from tests.support.commands import http
from tests.support.tools import REPOSITORY, require_tool
from tests.support.waiting import wait_until_equal
from trackstop import __version__

CHART = DEPLOY / "helm" / "trackstop"
EVERYTHING = {
    "image": {"repository": "registry.example/trackstop", "pullSecrets": ["pull"]},
    "trackstopNamespace": "staging",
    "kafka": {"options": {"message.max.bytes": 2_000_000, "socket.nagle.disable": True}},
    "secret": {"name": "keys", "tokenSecret": "cookies", "kafkaOptions": {"client.id": "kafka-client"}},
    "consumer": {
        "private": True,
        "mapping": {"topics": {"staging.conversions": {"preset": "segment"}}},
        "serviceAccountName": "msk",
        "env": [{"name": "TRACKSTOP_SHARDS", "value": "2"}],
        "volumes": [{"name": "certificates", "secret": {"secretName": "certificates"}}],
        "volumeMounts": [{"name": "certificates", "mountPath": "/etc/certificates"}],
        "podAnnotations": {"team": "growth"},
        "nodeSelector": {"pool": "general"},
        "tolerations": [{"key": "spot", "operator": "Exists"}],
    },
    "sidecar": {"publishExposures": True, "acceptEvents": True, "allowOrigins": ["https://shop.example"]},
    "serviceMonitor": {"enabled": True, "labels": {"release": "prometheus"}},
    "rules": {"enabled": True},
    "dashboards": {"enabled": True, "datasourceUid": "mine"},
    "exampleApp": {"enabled": True},
}


@pytest.fixture
def helm():
    built = REPOSITORY / ".cache" / "bin" / "helm"
    return built if built.exists() else require_tool("helm")


def render(helm, chart, values):
    command = [helm, "template", "tests", chart, "--values", "-"]
    return subprocess.run(command, input=json.dumps(values), capture_output=True, text=True)


def test_the_chart_is_valid_and_is_the_source_of_the_plain_manifests(helm, tmp_path):
    subprocess.run([helm, "lint", "--strict", CHART], check=True)
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == __version__
    for path, text in runpy.run_path(DEPLOY / "helm" / "generate.py")["manifests"](helm).items():
        assert path.read_text() == text, "run `make manifests`"
    for values, named in (
        ({"consumer": {"replica": 3}}, "replica"),
        ({"trackstopNamespace": "a b"}, "trackstopNamespace"),
        ({"kafka": {"options": {"sasl.password": "x"}}}, "sasl.password"),
    ):
        refused = render(helm, CHART, values)
        assert (refused.returncode, named in refused.stderr) == (1, True)

    # An application's own chart depends on the packaged one, and includes the sidecar.
    (tmp_path / "templates").mkdir()
    subprocess.run([helm, "package", CHART, "--destination", tmp_path / "charts"], check=True)
    (tmp_path / "Chart.yaml").write_text("apiVersion: v2\nname: shop\nversion: 1.0.0\n")
    example = (CHART / "templates" / "app.example.yaml").read_text().splitlines()[1:-1]
    (tmp_path / "templates" / "app.yaml").write_text(
        "\n".join(example).replace(" . |", " .Subcharts.trackstop |")
    )
    included = render(helm, tmp_path, {"trackstop": EVERYTHING | {"exampleApp": {"enabled": False}}})
    assert resources_in(included.stdout) == resources_in(render(helm, CHART, EVERYTHING).stdout) != {}


def test_with_every_value_set_it_renders_what_runs(helm, redis_url, kafka, tmp_path):
    resources = resources_in(render(helm, CHART, EVERYTHING).stdout)
    rules = resources.pop(("PrometheusRule", "tests-trackstop"))
    monitor = resources.pop(("ServiceMonitor", "tests-trackstop-consumer"))["spec"]
    (tmp_path / "all.yaml").write_text(yaml.safe_dump_all(resources.values()))
    assert lint("kubernetes-validate", "--strict", tmp_path / "all.yaml").count("passed for") == len(
        resources
    )
    assert rules["spec"] == yaml.safe_load((DEPLOY / "prometheus" / "rules.yml").read_text())
    dashboards = resources["ConfigMap", "tests-trackstop-dashboards"]["data"]
    for path in (DEPLOY / "grafana" / "dashboards").iterdir():
        expected = path.read_text().replace('"trackstop-prometheus"', '"mine"')
        assert json.loads(dashboards[f"trackstop-{path.name}"]) == json.loads(expected)
    service, (endpoint,) = resources["Service", "tests-trackstop-consumer"], monitor["endpoints"]
    assert monitor["selector"]["matchLabels"] == service["metadata"]["labels"]
    assert endpoint["port"] == service["spec"]["ports"][0]["name"]

    secret = {"redis-url": redis_url, "api-token": TOKEN, "cookies": "signing", "kafka-client": "shop"}
    with Pods(resources, secret=secret, brokers=kafka.brokers, directory=tmp_path) as pods:
        consumer = pods.start_container("tests-trackstop-consumer")
        scraping = {"Authorization": f"Bearer {secret[endpoint['authorization']['credentials']['key']]}"}
        assert http(consumer.url + endpoint["path"])[0] == 401
        assert http(consumer.url + endpoint["path"], headers=scraping)[0] == 200
        (tmp_path / "x.json").write_text('{"name": "x", "arms": ["a", "b"], "metric": {"name": "buy"}}')
        pods.run("apply", tmp_path / "x.json")
        answer = pods.start_container("shop").json("/v1/assign?experiment=x&user=ann")
        assert answer["token"]
        wait_until_equal(lambda: pods.json("status", "x")["users"], 1, timeout=90)
