"""Text in any encoding, as UTF-8."""

import codecs
import itertools
import re
from collections.abc import Iterable, Iterator

from jaxinc.errors import InputError, warn
from jaxinc.tables.reading import Reading

# The encoding is told from this many bytes.
TELLING = 4096

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Each byte that is not UTF-8, as Windows reads it in Western Europe.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def as_utf8(blocks: Iterable[bytes], name: str, reading: Reading) -> Iterator[bytes]:
    """Blocks of whole characters. The first that is given must hold the `TELLING` bytes."""
    rest = iter(blocks)
    first = next(rest, b"")
    encoding, start = reading.encoding or _marked_encoding(first), first[:TELLING]
    family = encoding and codecs.lookup(encoding).name
    if family in ("utf-16", "utf-32") and not first.startswith(tuple(_MARKS)):
        encoding = f"{family}-le"
    if encoding is None and len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 100:
        raise InputError(
            f"{name} is not text, Excel, Parquet, Stata, SAS or SPSS. Save the table as CSV."
        )
    blocks = itertools.chain([first], rest, [b""])
    del first
    if encoding is None:
        decoded = _utf8_or_western(blocks, name, reading)
    else:
        decoded = _decoded(blocks, encoding, name, reading)
    yield next(decoded).removeprefix(codecs.BOM_UTF8)
    yield from filter(None, decoded)


def _decoded(
    blocks: Iterable[bytes], encoding: str, name: str, reading: Reading
) -> Iterator[bytes]:
    """An empty block is the last."""
    decoder, row = codecs.getincrementaldecoder(encoding)(), 1
    for block in blocks:
        state = decoder.getstate()
        try:
            text = decoder.decode(block, final=not block).encode()
        except UnicodeError as error:
            lenient = codecs.getincrementaldecoder(encoding)("replace")
            lenient.setstate(state)
            row += lenient.decode(block[: getattr(error, "start", 0)]).count("\n")
            raise InputError(
                f"{name}, row {row}: the text is not {encoding}. "
                f"Pass the right encoding, such as {reading.option('encoding', 'cp1252')}."
            ) from None
        row += text.count(b"\n")
        yield text


def _utf8_or_western(blocks: Iterable[bytes], name: str, reading: Reading) -> Iterator[bytes]:
    decoder, row, said = codecs.getincrementaldecoder("utf-8")("surrogateescape"), 1, False
    for block in blocks:
        if not block.isascii() or decoder.getstate()[0]:
            text = decoder.decode(block, final=not block)
            try:
                block = text.encode()
            except UnicodeEncodeError as error:
                if not said:
                    _warn_of_western(text, error.start, row, name, reading)
                said = True
                block = re.sub("[\udc80-\udcff]", lambda c: _WESTERN[ord(c[0])], text).encode()
        yield block
        row += block.count(b"\n")


def _warn_of_western(text: str, place: int, row: int, name: str, reading: Reading) -> None:
    word = re.split(r"\W", text[max(place - 20, 0) : place])[-1]
    word += re.split("[^\\w\udc80-\udcff]", text[place : place + 21])[0]
    warn(
        f"{name} is not UTF-8, and is read as Western European (cp1252): row "
        f"{row + text.count(chr(10), 0, place)} has {word.translate(_WESTERN)!r}. "
        f"If that is wrong, pass its encoding, such as {reading.option('encoding', 'cp1251')}."
    )


def _marked_encoding(data: bytes) -> str | None:
    """What a byte-order mark says, or the zero in every other byte of UTF-16."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > 0.4 * len(data[:400]) and not min(even, odd):
        return "utf-16-le" if odd else "utf-16-be"
    return None
