"""An assignment as text for a cookie, signed so that it holds for one user in one experiment only."""

from base64 import urlsafe_b64decode, urlsafe_b64encode
from hashlib import blake2b
from hmac import compare_digest

from trackstop_allocator.common.keys import ASSIGNMENT

_TOKEN_VERSION = b"\1"
_SIGNATURE_BYTES = 16
_TOKEN_LENGTH = (len(_TOKEN_VERSION) + ASSIGNMENT.size + _SIGNATURE_BYTES) * 4 // 3


class Tokens:
    def __init__(self, secret: str) -> None:
        self._key = blake2b(secret.encode(errors="surrogateescape")).digest()
        self.refused = 0

    def issue(self, salt: bytes, user: str, packed: bytes) -> str:
        body = _TOKEN_VERSION + packed
        signature = blake2b(body + salt + user.encode(), key=self._key, digest_size=_SIGNATURE_BYTES)
        return urlsafe_b64encode(body + signature.digest()).decode()

    def read(self, salt: bytes, user: str, token: str) -> bytes | None:
        """The packed assignment. A token that does not hold is no error: visitors lose and edit cookies."""
        if len(token) == _TOKEN_LENGTH:
            try:
                packed = urlsafe_b64decode(token)[len(_TOKEN_VERSION) : -_SIGNATURE_BYTES]
            except ValueError:
                packed = b""
            if len(packed) == ASSIGNMENT.size and compare_digest(token, self.issue(salt, user, packed)):
                return packed
        self.refused += 1
        return None
