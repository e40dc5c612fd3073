"""Bytes to text, whatever saved them."""

import codecs
import re
import unicodedata

from lpmdp.base.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def decode(data: bytes, name: str) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be inferred."""
    marked = _marked_encoding(data)
    notes = []
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError:
        encoding = None if marked else _code_page(data)
        if encoding is None:
            raise InputError(f"{name}: this is not text in a known encoding. Save it as UTF-8.") from None
        text = data.decode(encoding)
        notes = [f"{name} is not UTF-8, and was read as {encoding.upper()}. If its names look wrong, save it as UTF-8."]
    return unicodedata.normalize("NFC", text.replace("\ufeff", "")).rstrip("\x1a"), notes


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) // 8:  # UTF-16 with no mark: every ASCII character has a zero byte
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _code_page(data: bytes) -> str | None:
    """A table is mostly digits, too little text for statistics, so the two plain cases are settled first."""
    if _decodes(data, "cp949") and _is_korean(data):
        return "cp949"
    if _decodes(data, "cp1252") and not re.search(rb"[\x80-\xff]{4}", data):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(data).best()
    return best.encoding if best else None


def _is_korean(data: bytes) -> bool:
    """Hangul comes as pairs of high bytes, while a Western accent mostly stands alone among ASCII letters."""
    high = re.findall(rb"[\x80-\xff]+", data)
    paired = sum(len(run) % 2 == 0 for run in high)
    return paired >= 0.8 * len(high) and re.search("[가-힣]", data.decode("cp949")) is not None


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
