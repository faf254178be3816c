"""What `--namespace` does to keys and default names."""

import json

import pytest
import redis

from tests.support.commands import Trackstop
from trackstop_allocator import Allocator, InvalidInputError, KafkaSettings, UnknownExperimentError

EXPERIMENT = {"name": "copy", "arms": ["a", "b"], "metric": {"name": "buy"}}


def test_a_namespace_holds_every_key_and_the_client_reads_only_its_own(redis_url, tmp_path, monkeypatch):
    (tmp_path / "x.json").write_text(json.dumps(EXPERIMENT))
    with Trackstop(redis_url=redis_url) as trackstop:
        trackstop.run("apply", tmp_path / "x.json", "--namespace", "staging")
    with Allocator(redis_url, namespace="staging", deadline=5) as allocator:
        arm = allocator.assign("copy", "u1").arm
    with Allocator(redis_url) as allocator, pytest.raises(UnknownExperimentError):
        allocator.assign("copy", "u1")
    monkeypatch.setenv("TRACKSTOP_NAMESPACE", "staging")
    with Allocator(redis_url, deadline=5) as allocator:
        assert allocator.assign("copy", "u1").arm == arm
    with redis.Redis.from_url(redis_url) as client:
        assert {key.split(b":")[0] for key in client.scan_iter()} == {b"staging"}


def test_only_topics_that_nobody_named_follow_the_namespace():
    settings = KafkaSettings(brokers="b", journal_topic="trackstop.journal").in_namespace("staging")
    assert (settings.exposures_topic, settings.journal_topic) == ("staging.exposures", "trackstop.journal")


@pytest.mark.parametrize("name", ["", "a b", "{0}", "a:b", "%d", "x" * 65])
def test_a_namespace_that_would_not_stay_text_in_a_key_is_refused(name):
    with pytest.raises(InvalidInputError, match="namespace"):
        Allocator("redis://127.0.0.1:1", namespace=name)
