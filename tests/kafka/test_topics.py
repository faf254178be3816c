import pytest
from confluent_kafka import Producer

from tests.support.ports import closed_port
from tests.support.topics import read_topic
from trackstop import clock
from trackstop.kafka.topics import Outgoing, publish
from trackstop_allocator.errors import UnavailableError


def test_a_full_queue_is_waited_for(kafka):
    producer = Producer(kafka.client_config({"queue.buffering.max.messages": 10}))
    records = [Outgoing(kafka.exposures_topic, b"k", b"%d" % number) for number in range(100)]
    assert publish(producer, records, now=clock.now(), brokers=kafka.brokers).stored == 100
    assert sorted(int(each.value()) for each in read_topic(kafka, kafka.exposures_topic)) == list(range(100))


@pytest.mark.parametrize(("config", "patience"), [({"message.timeout.ms": 100}, 60), ({}, 0.1)])
def test_a_record_that_is_not_stored_is_an_error(config, patience):
    with closed_port() as port:
        brokers = f"127.0.0.1:{port}"
        producer = Producer({"bootstrap.servers": brokers, "log_level": 0, **config})
        with pytest.raises(UnavailableError, match=f"Kafka at {brokers} stored only 0 records"):
            publish(
                producer, [Outgoing("t", None, b"v")], now=clock.now(), brokers=brokers, patience=patience
            )
