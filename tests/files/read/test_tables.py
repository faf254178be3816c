import gzip
import os
import random
import unicodedata

import pytest

from tests.files.reading import analyse_file, experiment_with
from tests.support.reference import cells_of
from trackstop_allocator.errors import InvalidInputError

SPEND = experiment_with("gaussian", arms=("No Mail", "crème"), segments=("web", "télé"))
CLEAN = "user,arm,segment,value\n1,No Mail,web,0\n2,crème,web,1234.5\n3,crème,télé,-2\n4,No Mail,télé,0.25\n"
CELLS = {
    ("No Mail", "web"): (1, 0),
    ("crème", "web"): (1, 1234.5),
    ("crème", "télé"): (1, -2),
    ("No Mail", "télé"): (1, 0.25),
}
GAUSSIAN = experiment_with("gaussian")
SAVED = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "mac-roman")
    },
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n") + "\x1a",
    "combining accents": unicodedata.normalize("NFD", CLEAN),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "title": 'Spring campaign, by arm\n"Exported, 1 December",,,\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "spaces and case": CLEAN.upper().replace(",", " , ").replace("NO MAIL", "no  mail"),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "money": CLEAN.replace("1234.5", '"$1,234.50"').replace("-2", "(2.00)"),
    "joined files": CLEAN.replace("3,", "\ufeffuser,arm,segment,value\n3,"),
    "json lines": "".join(
        f'{{"Arm": "{arm}", "segment": "{segment}", "value": {total}}}\n'
        for (arm, segment), (_, total) in CELLS.items()
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it_gives_the_same_counts(analyze, form):
    result = analyze(SAVED[form], SPEND)
    assert cells_of(result.report, mature=True) == CELLS
    assert "rejected" not in result.said


@pytest.mark.parametrize(("encoding", "arm"), [("cp1251", "контроль"), ("cp1250", "łódź"), ("cp932", "表示")])
def test_the_experiments_names_give_away_a_code_page(analyze, encoding, arm):
    assert analyze(f"arm,value\n{arm},1\n".encode(encoding), experiment_with(arms=(arm, "b"))).arms[arm] == (
        1,
        1,
    )


def test_a_row_may_straddle_the_blocks_in_which_a_file_is_read(analyze):
    text = "arm,note,value\r\n" + 'a,"two\r\nlines é",1\r\n' * 30_000 + "c,,1\r\n"
    result = analyze(text.encode("utf-16"))
    assert result.arms["a"] == (30_000, 30_000)
    assert "line 60002: arm 'c'" in result.said


def test_words_for_yes_and_no_are_outcomes(analyze):
    rows = [f"a,{word}" for word in ("TRUE", "yes", "1", "1.0", "Y")] + [
        f"b,{word}" for word in ("FALSE", "No", "0")
    ]
    assert analyze("\n".join(["arm,value", *rows])).arms == {"a": (5, 5), "b": (3, 0)}


@pytest.mark.parametrize(
    ("text", "options", "total"),
    [
        ("arm,value\na,1.234", {}, 1.234),
        ("arm;value\na;1,234", {}, 1.234),
        ("arm;value\na;1.234\na;0,5", {}, 1234.5),
        ("arm;value\na;1.234\na;0.5", {}, 1.734),
        ('arm,value\na,"1,234"\na,0.5', {}, 1234.5),
        ("arm\tvalue\na\t1,234", {"decimal": ","}, 1.234),
        ("arm;value\na;1\u00a0234,5 €", {}, 1234.5),
    ],
)
def test_the_decimal_mark_follows_the_evidence(analyze, text, options, total):
    assert analyze(text, GAUSSIAN, **options).arms["a"][1] == pytest.approx(total)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("arm;value\na;1\na;1.234", "line 3: value '1.234' may mean 1.234 or 1234; pass --decimal"),
        ("arm\tvalue\na\t1,234", "line 2: value '1,234' may mean"),
        ("arm,value\na,1,5", "line 2: it has 3 cells.*needs quotes"),
        ("arm,value,x\na,1,x\na,1", "line 3: it has 2 cells"),
        ("arm,value\n\na,about 3", "line 3: value is not a number: 'about 3'"),
        ("arm,value\na,5%", "line 2: value is not a number"),
        ("arm,value\na,1e999", "line 2: value must lie within"),
        ('arm,value\na,1\n"a,1\nb,2\n', "line 3: a quote is misplaced"),
        ("arm,value,ts\na,1,01/02/2026", "line 2: ts '01/02/2026' may start with the day or the month"),
        ("arm,value,ts\na,1,46357.4", "line 2: .*spreadsheet's day number"),
        ("arm,value,ts\na,1,soon", "line 2: ts is not .*'soon'"),
        ("user,arm,value\n1.23457E+15,a,1", "line 2: user .* was rounded by a spreadsheet"),
        ("arm,Value,VALUE\na,1,2", "two columns are called 'value'"),
        ("variant,value\na,1", "no column 'arm'; --arm-column names it. The columns are 'variant', 'value'"),
        ("arm,value\nx,1", "no row can be used; line 2: arm 'x'"),
        ("experiment,arm,value\nf,a,1", "none is of 'e'"),
    ],
)
def test_what_is_ambiguous_stops_with_its_line_and_cause(analyze, text, message):
    with pytest.raises(InvalidInputError, match=message):
        analyze(text, GAUSSIAN)


@pytest.mark.parametrize(("family", "value"), [("bernoulli", "-1"), ("poisson", "1.234"), ("poisson", "-2")])
def test_a_value_outside_the_family_stops(analyze, family, value):
    with pytest.raises(InvalidInputError, match=f"line 2: value cannot be {value} for a {family}"):
        analyze(f"arm,value\na,{value}", experiment_with(family))


def test_a_late_cell_that_contradicts_the_assumed_decimal_mark_stops(analyze):
    with pytest.raises(InvalidInputError, match=r"line 3003: value uses both \. and ,"):
        analyze("arm;value\na;1,234\n" + "a;0\n" * 3_000 + "a;0.5\n", GAUSSIAN)


def test_a_likely_column_that_is_not_read_is_pointed_out(analyze):
    assert "'Date' is not read; --ts-column" in analyze("arm,value,Date\na,1,2026-12-01").said


def test_bad_rows_are_skipped_only_on_request_and_then_reported(analyze):
    result = analyze("arm,value\na,1\na,oops\nb,0", skip_bad_rows=True)
    assert result.arms == {"a": (1, 1), "b": (1, 0)}
    assert "line 3" in result.said
    assert "bad_value: 1" in result.warnings["rejected"]


def test_no_row_is_dropped_or_reinterpreted_in_silence(analyze):
    result = analyze("arm,value,experiment\na,,e\na,7,e\n,1,e\nTotal,8,\na,1,f\n(5 rows)\n")
    assert result.arms["a"] == (2, 1)
    assert result.warnings["rejected"].startswith("3 ")
    for words in (
        "counts as 0 (line 2)",
        "counts as 1",
        "line 4: arm is empty",
        "line 5",
        "(line 6)",
        "line 7",
    ):
        assert words in result.said


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (["13/11/2026 10:05", "01/12/2026 10:05"], {}),
        (["11/13/26 10:05 AM", "12/1/26 10:05 AM"], {}),
        (["13.11.2026 10:05:00", "2026/12/01 10:05"], {}),
        (["13 Nov 2026 10:05", "December 1, 2026 10:05"], {}),
        (["10h05 13-11-26", "10h05 01-12-26"], {"time_format": "%Hh%M %d-%m-%y"}),
    ],
)
def test_the_window_starts_at_the_rows_time_however_it_is_written(analyze, times, options):
    rows = [f'{user},a,0,"{time}"' for user, time in enumerate(times)]
    rows += ["0,a,1,2026-11-13T11:05:00Z", "1,a,2,2026-12-01T11:05:00Z", "0,a,4,2026-11-13T11:05:01Z"]
    assert analyze("\n".join(["user,arm,value,ts", *rows]), GAUSSIAN, **options).arms["a"] == (2, 3)


def test_a_user_with_several_rows_is_one_user(analyze):
    result = analyze("user,arm,value\n42,a,5\n42.0,a,5\n42,b,2\n,b,1\n,b,1\n", GAUSSIAN)
    assert result.arms == {"a": (1, 7), "b": (2, 2)}
    assert "two_arms" in result.warnings


def test_arms_are_compared_within_epochs(analyze):
    # Equal rates in each epoch, under a split and a base rate that both moved. Pooled, b would lead by 0.32.
    text = "arm,epoch,users,total\na,0,900,90\nb,0,100,10\na,1,100,50\nb,1,900,450\n"
    assert analyze(text).report["arms"]["b"]["lift"] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("family", ["bernoulli", "gaussian", "poisson"])
def test_a_table_of_counts_gives_the_report_of_its_users(analyze, family):
    rng, experiment = random.Random(family), experiment_with(family, segments="xy")
    outcomes = {
        (arm, segment): [rng.randrange(2 if family == "bernoulli" else 5) for _ in range(1_200)]
        for arm in "ab"
        for segment in "xy"
    }
    users = "".join(
        f"{arm},{segment},{value}\n" for (arm, segment), values in outcomes.items() for value in values
    )
    counts = "".join(
        f'{arm},{segment},"1,200",{sum(values)},{sum(value**2 for value in values)}\n'
        for (arm, segment), values in outcomes.items()
    )
    expected = analyze("arm,segment,value\n" + users, experiment).report
    assert analyze("arm,segment,users,total,squares\n" + counts, experiment).report == expected


@pytest.mark.parametrize(
    ("family", "text", "message"),
    [
        ("bernoulli", "arm,users,total\na,10,11", "line 2: 10 users cannot have a total of 11"),
        ("bernoulli", "arm,users,total\na,10,0.3", "cannot have a total of 0.3"),
        ("bernoulli", "arm,users,total\na,10.5,1", "line 2: users must be a whole number"),
        ("bernoulli", "arm,users,total\na,10,", "line 2: total is empty"),
        ("gaussian", "arm,users,total\na,10,11", "no column 'squares'"),
        ("gaussian", "arm,users,total,squares\na,10,100,5", "line 2: squares must be .* at least 1000"),
    ],
)
def test_impossible_counts_stop(analyze, family, text, message):
    with pytest.raises(InvalidInputError, match=message):
        analyze(text, experiment_with(family))


def test_a_column_given_to_the_arm_is_not_also_the_segment(analyze):
    with pytest.raises(InvalidInputError, match="--segment-column"):
        analyze("segment,value\ncrème,1", SPEND, arm_column="segment")


def test_hillstroms_spend_gives_the_reference_figures(shared):
    arms = ("No E-Mail", "Mens E-Mail", "Womens E-Mail")
    experiment = experiment_with("gaussian", arms=arms, segments=("Phone", "Web", "Multichannel"))
    columns = {"arm_column": "segment", "segment_column": "channel", "value_column": "spend"}
    report = analyse_file(shared / "data" / "hillstrom.csv", experiment, **columns).report
    assert report["mature_users"] == 64_000
    assert [report["arms"][arm]["lift"] for arm in arms[1:]] == pytest.approx([0.768567, 0.425721], abs=1e-6)
    assert [report["arms"][arm]["glr"] for arm in arms[1:]] == pytest.approx([14.02463, 5.32123], abs=1e-5)


def test_karlan_and_lists_gaps_are_reported(shared):
    experiment = experiment_with(
        "gaussian", arms=("no_match", "match_1", "match_2", "match_3"), segments=("red", "blue")
    )
    columns = {
        "arm_column": "letter",
        "segment_column": "state",
        "value_column": "amount",
        "user_column": "donor",
    }
    result = analyse_file(shared / "data" / "karlan_list.csv", experiment, **columns)
    assert result.report["users"] == 50_083 - 35
    assert "unknown_segment: 35" in result.warnings["rejected"]
    assert "amount is empty, and counts as 0 (2 lines" in result.warnings["data_file"]


FUZZED = [
    CLEAN.encode(),
    SAVED["semicolons"].encode(),
    SAVED["json lines"].encode(),
    SAVED["utf-16"],
    SAVED["gzip"],
    "arm,segment,users,total,squares,epoch,ts\ncrème,web,10,5.5,90,3,13/11/2026 1:05 PM\n"
    "No Mail,web,9,4,80,3,1796119200\n".encode(),
    "type,experiment,user,arm,segment,metric,value,ts\nexposure,e,1,crème,web,,,2026-12-01\nconversion,,1,,,buy,2,1.12.26\n".encode(),
]
PIECES = [
    *(bytes([byte]) for byte in b"\x00\xff\xe9\r\n\t ,;|\"'{}[]().-+eE09"),
    *(
        b"",
        b"9" * 400,
        b"e999",
        b"e-999",
        b"\xef\xbb\xbf",
        b"\\ud800",
        b"nan",
        "٣²".encode(),
        b"1e+99",
        b"\n\n",
    ),
]


@pytest.mark.parametrize("original", FUZZED, ids=range(len(FUZZED)))
def test_a_damaged_file_gives_a_report_or_a_message(analyze, original):
    rng, refused = random.Random(original), 0
    rounds = int(os.environ.get("FUZZ_ROUNDS", "3000")) // 30
    for _ in range(rounds):
        data = bytearray(original)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            data[at : at + rng.randrange(4)] = rng.choice(PIECES)
        try:
            result = analyze(bytes(data), SPEND, skip_bad_rows=rng.random() < 0.5)
        except InvalidInputError:
            refused += 1
        else:
            assert 0 <= result.report["delta_hat"] <= 1, bytes(data)
    assert refused


@pytest.mark.parametrize(
    ("control", "arm", "verdict"),
    [
        ("-300,1e6,", "8000,1e6,", "better"),
        ("1500,1e6,1000000", "9800,1e6,1000000", "better"),
        ("1500,1e6,3", "9800,1e6,97", "undecided"),
    ],
    ids=["signed", "dense", "thin"],
)
def test_a_table_of_counts_with_means_near_zero_is_judged_by_its_nonzero_outcomes(
    tmp_path, control, arm, verdict
):
    first, second = GAUSSIAN.arms[:2]
    table = f"arm,users,total,squares,nonzero\n{first},1000000,{control}\n{second},1000000,{arm}\n"
    (path := tmp_path / "counts.csv").write_text(table)
    assert analyse_file(path, GAUSSIAN).report["arms"][second]["verdict"] == verdict


@pytest.mark.parametrize(
    "text",
    [
        " arm | value\n-----+-------\n a   |     1\n b   |     2\n b   |\n(3 rows)\n",
        "+-----+-------+\n| arm | value |\n+-----+-------+\n| a | 1 |\n| b | 2 |\n| b | NULL |\n+---+---+\n",
        "| arm | value |\n|:----|------:|\n| a   |     1 |\n| b   |     2 |\n| b   |       |\n",
        "user arm value\nu1 a 1\nu2 b 2\nu3 b \n",
        "# arm value\na 1\nb 2\nb .\n",
        "# arm    value\n  a          1\n  b          2\n  b          ?\n",
        "# arm,value\na,1\nb,2\nb,n.a.\n",
    ],
    ids=["psql", "mysql", "markdown", "single spaces", "numpy", "a lined-up comment", "a comment"],
)
def test_a_table_as_programs_print_it_gives_the_same_counts(analyze, text):
    result = analyze(text, experiment_with("gaussian"), missing="zero")
    assert (result.arms, "rejected" in result.warnings) == ({"a": (1, 1), "b": (2, 2)}, False)


@pytest.mark.parametrize("spelt", [("0.0", "1.00"), ("0.000e+00", "1.000e+00"), ("FALSE", "True")])
def test_the_arms_0_and_1_are_known_however_they_were_saved(analyze, spelt):
    text = "arm,value\n{0},0\n{1},1\n{1},1\n".format(*spelt)
    assert analyze(text, experiment_with(arms="01")).arms == {"0": (1, 0), "1": (2, 2)}


@pytest.mark.parametrize("header", ["arm,value", "arm,users,total"])
def test_a_table_with_no_rows_says_so(analyze, header):
    assert "no row has a user" in analyze(f"{header}\n").warnings["data_file"]
