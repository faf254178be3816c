"""A user's id as the text that events carry."""

from numbers import Integral
from uuid import UUID

from trackstop_allocator.common.fields import MAX_ID_LENGTH
from trackstop_allocator.errors import InvalidInputError

UserId = str | int | UUID


def user_text(user: object) -> str:
    """42, 42.0 and "42" are one user. Raises InvalidInputError."""
    text = user if type(user) is str else _spell(user)
    if not text or text.isspace():
        raise InvalidInputError("the user is empty")
    if len(text) > MAX_ID_LENGTH:
        raise InvalidInputError(f"the user is longer than {MAX_ID_LENGTH} characters")
    if not text.isascii():
        try:
            text.encode()
        except UnicodeEncodeError:
            raise InvalidInputError("the user is not valid Unicode") from None
    return text


def _spell(user: object) -> str:
    if isinstance(user, str):
        return str.__str__(user)  # A subclass, such as an enum, which would not encode as JSON text.
    if isinstance(user, UUID):
        return str(user)
    if isinstance(user, float) and user.is_integer() and abs(user) <= 2**53:  # Beyond, digits are lost.
        return str(int(user))
    if isinstance(user, Integral) and not isinstance(user, bool):
        try:
            return str(int(user))
        except ValueError:
            raise InvalidInputError(f"the user is longer than {MAX_ID_LENGTH} characters") from None
    raise InvalidInputError(f"the user must be text or a whole number, not {type(user).__name__}")
