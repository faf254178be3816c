import codecs
import json
import os
import random

import pytest

from trackstop.config.experiment_file import load_experiment
from trackstop.events.mapping import load_mapping
from trackstop.model.experiment import Experiment, Margin, Metric, Segment
from trackstop_allocator.errors import InvalidInputError

EXPECTED = Experiment(
    name="café",
    arms=("no", "on", "010"),
    metric=Metric(name="purchase", window=1_800_000_000),
    segments=(Segment(name="NO", share=0.75), Segment(name="1.10", share=0.25)),
    delta=0.01,
    margin=Margin(size=0.025, relative=True),
    max_users=5_000_000,
    deadline=1_803_859_200_000_000,
    external=True,
)
TEXTS = {
    "toml": """name = "café"
arms = ["no", "on", "010"]
delta = 0.01
margin = "2.5%"
max_users = 5_000_000
deadline = 2027-03-01T00:00:00Z
external = true
[metric]
name = "purchase"
window = "30m"
[segments]
NO = { share = 0.75 }
"1.10" = { share = 0.25 }
""",
    "yaml": """name: café
arms: [no, on, 010]
delta: 1e-2
margin: 2,5%
max_users: 5_000_000
deadline: 2027-03-01
External: Yes
cycle:
Metric: {NAME: purchase, window: 30m}
segments:
  NO: &most {share: 0.75}
  1.10: {<<: *most, share: 0.25}
""",
    "json": json.dumps(
        {"name": "café", "arms": ["no", "on", "010"], "delta": "0,01", "margin": "2.5%", "max_users": 5e6}
        | {
            "deadline": "2027-03-01T01:00:00+01:00",
            "external": 1,
            " metric ": {"name": "purchase", "window": "30m"},
        }
        | {"segments": {"NO": {"share": 0.75}, "1.10": {"Share": 0.25}}},
        ensure_ascii=False,
        indent=1,
    ),
}


@pytest.mark.parametrize("suffix", TEXTS)
@pytest.mark.parametrize(
    ("encoding", "newline"),
    [
        ("utf-8", "\n"),
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("utf-16-be", "\n"),
        ("utf-32", "\n"),
        ("cp1252", "\r"),
    ],
)
def test_a_file_as_people_save_it_is_the_same_experiment(tmp_path, suffix, encoding, newline):
    path = tmp_path / f"experiment.{suffix.upper()}"
    path.write_bytes(TEXTS[suffix].replace("\n", newline).encode(encoding))
    assert load_experiment(path) == EXPECTED


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("e.yaml", "delta: 0.1\nname: a\ndelta: 0.2", "line 3: the key 'delta' appears twice"),
        ("e.json", '{"delta": 0.1, "delta": 0.2}', "'delta' appears twice"),
        ("e.toml", "delta = 0.1\nDelta = 0.2", "'delta' appears twice"),
        ("e.toml", 'name = "a"\narms = [“a”]', "line 2"),
        ("e.json", '{\n"name": "a",\n}', "line [23]"),
        ("e.yaml", "name: a\n\tarms: b", "line 2"),
        ("e.yaml", "a: &a [*a]", "nested too deeply"),
        ("e.json", "[" * 100_000, "nested too deeply"),
        ("e.yaml", TEXTS["yaml"].replace("5_000_000", "5,000"), "max_users"),
        ("e.yaml", TEXTS["yaml"].replace("delta", "detla"), "detla: unknown key; did you mean delta"),
        ("e.toml", codecs.BOM_UTF16_LE + b"a\x00b", "truncated"),
        ("e.yaml", "", "must be a table"),
        ("e.txt", "", "must end in .toml"),
    ],
    ids=range(13),
)
def test_a_mistake_is_named_with_its_file(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(InvalidInputError, match=f"{name}: .*{message}"):
        load_experiment(tmp_path / name)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InvalidInputError, match=r"absent\.toml: No such file"):
        load_experiment(tmp_path / "absent.toml")


def test_aliases_cannot_blow_a_file_up(tmp_path):
    levels = [f"k{level}: &k{level} [{', '.join([f'*k{level - 1}'] * 9)}]" for level in range(1, 12)]
    (tmp_path / "e.yaml").write_text("\n".join(["k0: &k0 [x]", *levels]))
    with pytest.raises(InvalidInputError, match="more than 100,000 values"):
        load_experiment(tmp_path / "e.yaml")


def test_yaml_tags_run_nothing(tmp_path):
    (tmp_path / "e.yaml").write_text(
        TEXTS["yaml"].replace("café", f"!!python/object/apply:os.mkdir [{tmp_path}/x]")
    )
    with pytest.raises(InvalidInputError, match="name"):
        load_experiment(tmp_path / "e.yaml")
    assert not (tmp_path / "x").exists()


MAPPING = """topics:
  t:
    preset: segment
    fields: {user: [a.b, c]}
    arms: {0: a, e: {1: b}}
    avro: no
"""


@pytest.mark.parametrize(
    ("load", "suffix", "text"),
    [*((load_experiment, *each) for each in TEXTS.items()), (load_mapping, "yaml", MAPPING)],
    ids=range(4),
)
def test_a_damaged_file_gives_a_result_or_a_message(tmp_path, load, suffix, text):
    rng, path, refused = random.Random(suffix), tmp_path / f"e.{suffix}", 0
    pieces = [
        *(bytes([byte]) for byte in b"[]{}:,=\"'\n\\&*!?-.09 \x00\xff"),
        b"null",
        b"9" * 5_000,
        b"nan",
        b"\\ud800",
        b"",
    ]
    rounds = int(os.environ.get("FUZZ_ROUNDS", "3000")) // 15
    for _ in range(rounds):
        data = bytearray(text.encode())
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(data))
            data[at : at + rng.randrange(5)] = rng.choice(pieces)
        path.write_bytes(data)
        try:
            load(path)
        except InvalidInputError:
            refused += 1
    assert 0 < refused < rounds


def test_may_be_empty_is_read_from_yaml_where_every_value_is_text(tmp_path):
    path = tmp_path / "experiment.yaml"
    path.write_text("name: x\narms: [a, b]\nmetric:\n  name: crash\n  may_be_empty: yes\n")
    assert load_experiment(path).metric.may_be_empty is True
