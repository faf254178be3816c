import re
import tomllib
from typing import get_args

from tests.events.records import NOW, Record
from tests.support.tools import REPOSITORY
from trackstop.events.decoding import Decoder
from trackstop.events.mapping import TopicMapping, parse_mapping
from trackstop.model.events import Conversion, Exposure, Identify, Reason
from trackstop_allocator.common.fields import is_placeholder

PAGE = (REPOSITORY / "docs" / "events.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def test_the_example_events_are_read():
    events = [
        Decoder(TopicMapping()).read(Record(line.encode()), NOW) for line in blocks("json")[0].splitlines()
    ]
    assert [type(event) for event in events] == [Exposure, Conversion, Identify]


def test_the_example_mappings_load():
    topics = [parse_mapping(tomllib.loads(block)).topics for block in blocks("toml")]
    assert topics == [("web.events",), ("orders",), ("shop.events",)]


def test_every_reason_for_a_rejection_is_listed():
    assert [reason for reason in get_args(Reason) if f"`{reason}`" not in PAGE] == []


def test_the_example_placeholders_are_placeholders():
    table = PAGE[PAGE.index("| languages") : PAGE.index("Letter case, surrounding")]
    examples = re.findall("`(.+?)`", table)
    assert len(examples) > 20
    assert [text for text in examples if not is_placeholder(text)] == []
