"""The manual's pages, and their parts."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def text_of(page: Path) -> str:
    return page.read_text(encoding="utf-8")


def code_in(page: Path) -> list[str]:
    """Each line of a code block, and each piece of inline code."""
    text = text_of(page)
    fenced = [line for _, block in FENCED.findall(text) for line in block.splitlines()]
    prose = FENCED.sub("", text)
    inline = [piece.replace("\n", " ") for piece in re.findall(r"`([^`]+)`", prose)]
    return fenced + re.findall(r"^ {4}(.+)$", prose, re.MULTILINE) + inline
