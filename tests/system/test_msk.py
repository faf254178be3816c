"""Amazon MSK's IAM login, with Amazon's signer, on a local broker with OAUTHBEARER. MSK is not run."""

import json
import os
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from tests.support import apache_kafka as apache
from tests.support.commands import Trackstop
from tests.support.ports import closed_port
from tests.support.tools import require_tool
from tests.support.topics import fresh_topics, read_topic
from tests.support.traffic import untidy_visits
from tests.support.trial import PATIENT, Trial
from tests.support.waiting import wait_for

OAUTHBEARER = """
listener.name.secure.sasl.enabled.mechanisms=OAUTHBEARER
listener.name.secure.oauthbearer.sasl.server.callback.handler.class=AcceptSignedUrl
listener.name.secure.oauthbearer.sasl.jaas.config=\
org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required;
"""
MADE_UP_KEY = {"AWS_ACCESS_KEY_ID": "MADEUPKEY", "AWS_SECRET_ACCESS_KEY": "s3cr3t"}


@pytest.fixture
def no_aws(monkeypatch, tmp_path):
    """The signer finds none of this machine's credentials, and asks no host for any."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "nothing"))


def test_every_client_signs_in(no_aws, redis_url, tmp_path):
    broker = apache.ApacheKafka(properties=OAUTHBEARER)
    source = Path(apache.__file__).with_name("AcceptSignedUrl.java")
    command = [require_tool("javac"), "-J-XX:TieredStopAtLevel=1", "-proc:none", "-cp", f"{apache.jars()}/*"]
    subprocess.run([*command, "-d", broker.directory, source], check=True)
    options = {"sasl.mechanism": "AWS_MSK_IAM", "ssl.ca.location": broker.sasl_options["ssl.ca.location"]}
    with broker:
        unsigned = fresh_topics(broker.address)
        signed = replace(unsigned, brokers=broker.sasl_address, options=options)
        with Trial(redis_url, signed, PATIENT, env=MADE_UP_KEY | {"AWS_REGION": "eu-west-1"}) as trial:
            trial.kafka = unsigned
            consumer = trial.begin()
            trial.events = untidy_visits(PATIENT, trial.random, 100)
            (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, trial.events)))
            trial.run("send", tmp_path / "log.jsonl")
            trial.expect_counted()
            assert read_topic(unsigned, unsigned.journal_topic)

            allocator = trial.allocator("--publish-exposures")
            allocator.json(f"/v1/assign?experiment={PATIENT.name}&user=from-the-sidecar&segment=mobile")
            wait_for(
                lambda: any(
                    b"from-the-sidecar" in record.value()
                    for record in read_topic(unsigned, unsigned.exposures_topic)
                )
            )
            assert "s3cr3t" not in consumer.log + allocator.log

            trial.env["AWS_REGION"] = "us-east-1"
            assert "authentication" in trial.run("consumer", "--port", 0, status=2).stderr.lower()


@pytest.mark.parametrize(
    ("env", "cause"), [(MADE_UP_KEY, "AWS_REGION"), ({"AWS_REGION": "eu-west-1"}, "no AWS credentials")]
)
def test_what_the_signer_lacks_is_named(env, cause, no_aws, redis_url):
    with closed_port() as port:
        kafka = fresh_topics(f"127.0.0.1:{port}", options={"sasl.mechanism": "AWS_MSK_IAM"}, create=False)
        said = (
            Trackstop(redis_url=redis_url, kafka=kafka, env=env).run("consumer", "--port", 0, status=2).stderr
        )
    assert cause in said
    assert "Traceback" not in said
