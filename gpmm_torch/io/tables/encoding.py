"""From bytes to text."""

import codecs
import re

import charset_normalizer

from gpmm_torch.errors import InputError
from gpmm_torch.io.tables.source import Source

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (932, 949, 874, *range(1250, 1258))] + ["gb18030", "big5", "euc_jp"]
_SAMPLE = 1 << 16


def decode(data: bytes, encoding: str | None, source: Source) -> str:
    """The text of a file, with one kind of line end and no byte-order mark."""
    encoding = encoding or _unicode_form(data)
    try:
        text = data.decode(encoding) if encoding else _decode_unmarked(data, source)
    except LookupError:
        raise InputError(f"--encoding {encoding} is not known. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeDecodeError as error:
        row = data[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise source.error(f"this is not {encoding} text. Name its encoding with --encoding.", row) from None
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a\0")).replace("\0", "\ufffd")


def _unicode_form(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every digit.
    even, odd = data[0:_SAMPLE:2], data[1:_SAMPLE:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            return encoding
    return None


def _decode_unmarked(data: bytes, source: Source) -> str:
    head = data[:_SAMPLE].rstrip(b"\0")
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", head)) > 1 + len(head) / 25:
        raise source.error("this is not a table. Save it as CSV, TSV, xlsx, parquet or npy.")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        text = data.decode("utf-8", "surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if len(re.findall("[^\0-\x7f\udc80-\udcff]", text)) >= len(stray.findall(text)):
        source.warn("it is UTF-8 with stray bytes, read as cp1252. If names look wrong, give --encoding.")
        return stray.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text)
    encoding = _code_page(data)
    source.warn(f"it is not UTF-8, and was read as {encoding}. If names look wrong, give --encoding.")
    return data.decode(encoding, "replace")


def _code_page(data: bytes) -> str:
    """A table holds few words, and a detector shown its digits too has little to go on."""
    words = list(dict.fromkeys(re.findall(rb"[A-Za-z]{0,20}[\x80-\xff][@-~\x80-\xff]*", data)))[:2000]
    sample = b" ".join(words)
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) < 1.5 * len(runs) and not re.search(rb"[\x81-\x8f\x90\x9c-\x9f]", sample):
        return "cp1252"  # Lone accents and signs such as ° and µ, too few for any statistic.
    match = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return match.encoding if match else "cp1252"
