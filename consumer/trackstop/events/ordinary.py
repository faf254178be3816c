"""The types and bounds of each field in an ordinary record, which needs none of the rules in `reading`.

A field may also be null or absent. In an ordinary record no id is a placeholder, and the time is from 1970
to `limits.MAX_AHEAD` past the clock. Faster readers take such records, and leave the rest to `reading`.
"""

from datetime import datetime
from typing import Annotated, Any

from msgspec import Meta

from trackstop.model import limits
from trackstop_allocator.common.fields import SECONDS_BELOW

NAME_FIELDS = ("event", "call", "experiment", "conversion_experiment", "metric", "segment")
"""Text of 1 to `limits.MAX_NAME_LENGTH` characters, taken as it stands."""
ID_FIELDS = ("user", "anonymous_id", "previous_id", "id")
"""Text of 1 to `limits.MAX_ID_LENGTH` characters, or a whole number up to MAX_WHOLE, read as its digits."""
NUMBER_FIELDS = ("value", "price", "quantity")
"""A JSON number within `limits.MAX_VALUE` of zero, as is each covariate."""
MAX_WHOLE = 2**63 - 1

_Whole = Annotated[int, Meta(ge=0, le=MAX_WHOLE)]
_Name = Annotated[str, Meta(min_length=1, max_length=limits.MAX_NAME_LENGTH)]
_Id = Annotated[str, Meta(min_length=1, max_length=limits.MAX_ID_LENGTH)] | _Whole
Number = Annotated[float, Meta(ge=-limits.MAX_VALUE, le=limits.MAX_VALUE)]

FIELD_TYPES: dict[str, Any] = {
    **dict.fromkeys((*NAME_FIELDS, "currency"), _Name),
    **dict.fromkeys(ID_FIELDS, _Id),
    **dict.fromkeys(NUMBER_FIELDS, Number),
    "arm": _Name | _Whole | bool,
    "ts": datetime | _Whole | Annotated[float, Meta(ge=0, lt=SECONDS_BELOW)],
    "epoch": Annotated[int, Meta(ge=0, le=limits.MAX_EPOCH)],
    "covariates": dict[_Name, Number | None],
}
