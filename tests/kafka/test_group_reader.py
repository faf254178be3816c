from contextlib import closing

import psutil
import pytest
from confluent_kafka import KafkaError

from tests.support.apache_kafka import ApacheKafka
from trackstop.kafka.clients import explain
from trackstop.kafka.group_reader import GroupReader
from trackstop_allocator import KafkaSettings
from trackstop_allocator.errors import UnavailableError


def test_a_child_that_dies_is_one_failed_request(kafka):
    reader, before = GroupReader(kafka), set(psutil.Process().children())
    assert reader.read().members == ()
    (child,) = set(psutil.Process().children()) - before
    child.kill()
    with pytest.raises(UnavailableError, match="the request for the group failed"):
        reader.read()
    assert reader.read().members == ()


def test_a_new_cluster_is_given_time_to_set_up_its_coordinators():
    with ApacheKafka() as broker, closing(GroupReader(KafkaSettings(brokers=broker.address))) as reader:
        assert reader.read().members == ()


def test_an_error_with_no_message_is_named_by_its_code():
    error = KafkaError(KafkaError.NOT_COORDINATOR, "ConsumerGroupDescribe: ")
    assert explain(KafkaSettings(brokers="127.0.0.1:1"), error) == "ConsumerGroupDescribe: NOT_COORDINATOR"
