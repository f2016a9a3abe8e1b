"""Text files as people save them."""

import codecs
import re


def encoding_of(head: bytes) -> str:
    """UTF-8, UTF-16, UTF-32 or the Western Windows code page, from a file's first bytes."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) // 4 and min(even, odd) <= len(head[:400]) // 40:  # UTF-16 with no mark
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def decode(raw: bytes) -> str:
    """The text of a file, with Unix line ends."""
    text = raw.decode(encoding_of(raw), errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def squashed(name: str) -> str:
    """A name without case or punctuation: Sample_Rate is samplerate."""
    return re.sub(r"[\W_]", "", name.lower())


def as_text(text: str) -> str:
    """A file name must not be able to send commands to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
