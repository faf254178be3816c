"""Values, currencies, order ids and covariates."""

import pytest

from tests.events.records import CONVERSION, EXPOSURE, TEN, decode, written
from trackstop.model.events import Conversion, Exposure


@pytest.mark.parametrize(
    ("fields", "value"),
    [
        ({"price": 4.5, "quantity": 3}, 13.5),
        ({"price": -4}, -4),
        ({"price": 4, "quantity": 0}, 0),
        ({"quantity": 3}, 0),
        ({"event_properties": {"$price": "2.5", "$quantity": "2"}}, 5),
        ({"price": 4, "quantity": 3, "revenue": 10}, 10),
        ({"price": "free", "revenue": 0}, 0),
    ],
)
def test_amplitudes_revenue_is_price_times_quantity_where_it_gives_none(fields, value):
    event = decode({"event_type": "paid", "user_id": "u1", **fields}, {"preset": "amplitude"})
    assert (event.value, event.value_problem) == (value, None)


def test_a_product_beyond_the_limit_is_no_value():
    event = decode(
        {"event_type": "paid", "user_id": "u1", "price": 1e12, "quantity": 2}, {"preset": "amplitude"}
    )
    assert event.value == 0
    assert event.value_problem.startswith("price times quantity must be a number within")


@pytest.mark.parametrize(
    ("text", "currency"),
    [('" eur"', "EUR"), ("978", "978"), ('"(not set)"', None), ("{}", None), ("true", None)],
)
def test_a_currency_never_rejects_its_conversion(text, currency):
    assert decode(written(CONVERSION, "currency", text)) == Conversion(
        "u1", TEN, "purchase", currency=currency
    )


@pytest.mark.parametrize(
    ("name", "record"),
    [
        (
            "segment",
            {"event": "paid", "properties": {"orderId": 7, "total": 5, "currency": "usd"}, "messageId": "m"},
        ),
        (
            "growthbook",
            {"event_name": "paid", "properties_json": {"order_id": 7, "value": 5, "currency": "USD"}},
        ),
        (
            "growthbook",
            {"event_name": "paid", "properties_json": '{"orderId": 7, "value": 5, "currency": "USD"}'},
        ),
        ("posthog", {"event": "paid", "uuid": "7", "properties": {"revenue": 5, "currency": "USD"}}),
        (
            "amplitude",
            {"event_type": "paid", "insert_id": "7", "event_properties": {"$price": 5, "$currency": "USD"}},
        ),
        (
            "ga4",
            {
                "event_name": "paid",
                "ecommerce": {"transaction_id": "(not set)"},
                "event_params": [
                    {"key": "value", "value": {"string_value": None, "int_value": "5", "double_value": None}},
                    {"key": "transaction_id", "value": {"int_value": 7}},
                    {"key": "currency", "value": {"string_value": "USD"}},
                ],
            },
        ),
    ],
)
def test_a_preset_reads_the_order_its_value_and_its_currency(name, record):
    event = decode(record | {"user_id": "u1", "distinct_id": "u1"}, {"preset": name})
    assert (event.id, event.value, event.currency, event.had_placeholder) == ("7", 5, "USD", False)


@pytest.mark.parametrize(
    ("text", "covariates"),
    [
        ('{"spend": 12.5, "visits": 0}', {"spend": 12.5, "visits": 0}),
        ('{"spend": "12.5", "member": true}', {"spend": 12.5, "member": 1}),
        ('{"spend": 1, "a": null, "b": NaN, "c": "much", "d": 1e13, "e": [1], "\\ud800": 1}', {"spend": 1}),
        ('"{\\"spend\\": 2}"', {"spend": 2}),
        *((nothing, None) for nothing in ("{}", '{"spend": null}', "3", '"{"', "[1]")),
    ],
)
def test_an_exposure_keeps_its_usable_covariates(text, covariates):
    expected = Exposure("copy", "u1", "short", TEN, covariates=covariates)
    assert decode(written(EXPOSURE, "covariates", text)) == expected


@pytest.mark.parametrize("spend", [3, "3"])
def test_a_mapping_says_where_each_covariate_is(spend):
    layout = {
        "preset": "segment",
        "covariates": {"spend": ["context.traits.spend", "x"], "age": "context.age"},
    }
    properties = {"experiment_id": "e", "variation_id": "a", "covariates": {"spend": 1, "age": 40}}
    record = {"event": "Experiment Viewed", "userId": "u", "properties": properties}
    event = decode(record | {"context": {"traits": {"spend": spend}}}, layout)
    assert event.covariates == {"spend": 3, "age": 40}
