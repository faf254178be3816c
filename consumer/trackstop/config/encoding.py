"""Works out how the text of a saved file is encoded."""

import codecs
from collections.abc import Iterable

WESTERN = "trackstop-western"
"""An error handler that reads whatever is not UTF-8 as Windows-1252."""

_MARKS = (  # UTF-32 comes first: its little-endian mark starts with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_CODE_PAGES = (
    *("utf-8", "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp874", "cp932", "gbk", "cp949", "cp950", "mac-roman", "cp850"),
)


def marked_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or, without one, by where the zero bytes fall."""
    if b'{"' in head and head.count(0) < len(head) // 10:
        return None  # A log of single-byte JSON, whatever its first record looks like.
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:512:2], head[1:512:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) // 2 and low.count(0) <= len(low) // 10:
            return encoding
    return None


def code_page_that_spells(head: bytes, names: Iterable[str]) -> str | None:
    """The encoding in which most of the expected names occur, if any that is not plain ASCII does."""
    telling = [name for name in names if not name.isascii()]

    def occurring(encoding: str) -> int:
        text = head.decode(encoding, "replace").casefold()
        return sum(name.casefold() in text for name in telling)

    if not telling or head.isascii():
        return None
    best = max(_CODE_PAGES, key=occurring)
    return best if occurring(best) else None


def _read_as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(WESTERN, _read_as_western)
