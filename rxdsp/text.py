"""Names as people type them, and as a terminal may show them."""

import re


def squashed(name: str) -> str:
    """A name without case or punctuation: Sample_Rate is samplerate."""
    return re.sub(r"[\W_]", "", name.lower())


def as_text(text: str) -> str:
    """A file name must not be able to send commands to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
