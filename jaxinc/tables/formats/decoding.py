"""Text in any encoding, as UTF-8."""

import codecs
import contextlib
import re

from jaxinc.errors import InputError, warn
from jaxinc.tables.reading import Reading

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Each byte that is not UTF-8, as Windows reads it in Western Europe.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def as_utf8(data: bytes, name: str, reading: Reading) -> bytes:
    encoding = reading.encoding or _marked_encoding(data)
    if encoding is not None:
        try:
            return data.decode(encoding).encode().removeprefix(codecs.BOM_UTF8)
        except UnicodeError as error:
            before = data[: getattr(error, "start", 0)].decode(encoding, "replace")
            raise InputError(
                f"{name}, row {before.count(chr(10)) + 1}: the text is not {encoding}. "
                f"Pass the right encoding, such as {reading.option('encoding', 'cp1252')}."
            ) from None
    data = data.removeprefix(codecs.BOM_UTF8)
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4096])) > len(data[:4096]) / 100:
        raise InputError(
            f"{name} is not text, Excel, Parquet, Stata, SAS or SPSS. Save the table as CSV."
        )
    with contextlib.suppress(UnicodeDecodeError):
        if data.isascii() or data.decode():
            return data
    text = data.decode(errors="surrogateescape")
    first = re.search("[\udc80-\udcff][\\w\udc80-\udcff]{0,20}", text)
    assert first is not None
    word = re.split(r"\W", text[max(first.start() - 20, 0) : first.start()])[-1] + first[0]
    warn(
        f"{name} is not UTF-8, and is read as Western European (cp1252): row "
        f"{text.count(chr(10), 0, first.start()) + 1} has {word.translate(_WESTERN)!r}. "
        f"If that is wrong, pass its encoding, such as {reading.option('encoding', 'cp1251')}."
    )
    return re.sub("[\udc80-\udcff]", lambda byte: _WESTERN[ord(byte[0])], text).encode()


def _marked_encoding(data: bytes) -> str | None:
    """What a byte-order mark says, or the zero in every other byte of UTF-16."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > 0.4 * len(data[:400]) and not min(even, odd):
        return "utf-16-le" if odd else "utf-16-be"
    return None
