"""Lines of text as cells, and cells as numbers, however a program printed them."""

import csv
import re
import unicodedata

CLEAN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": None, "\u202f": None, "\u200b": None, "\ufeff": None, "\x1a": None}
)
MISSING = re.compile(r"(?i)|[-?]+|#.*|n/?a|none|null|missing")
BRACKETS = "brackets for a minus sign"
NOTATIONS = {
    BRACKETS: re.compile(r"\( *[.,]?\d[\d.,]*(?:[eE][-+]?\d+)? *\)"),
    "the minus sign at the end": re.compile(r"[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?-"),
    "thousands separators": re.compile(r"-?\d{1,3}(?:(?:,\d{3})+\.|(?:\.\d{3})+,)\d+"),
}

_IMAGINARY = re.compile(
    r"(?<=[\d.]) *([-+]) *([-+]?)((?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+|f-?\d+)?) ?\*?(?i:im|[ij])\b"
)
_WRAPPER = re.compile(r"(?:np\.)?complex\d*(?=\()")
_ARRAY_WORDS = re.compile(r"array\(|Complex\w*(?:\{\w+\})?|(?:dtype|shape)=[^)]*")
_LIST = re.compile(
    r"\s*(?:array\(|Complex\w*(?:\{\w+\})?)?\[[\s\[]*(?:np\.\w+)?\(?[-+.\d][^\]]{80}|\s*(?:array\()?\[\["
)


def number(cell: str) -> float | complex | None:
    """A real or complex number, with a decimal point or comma."""
    text = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell.translate(CLEAN))).strip().lstrip("'")
    if "_" in text:
        return None
    try:
        return float(text.replace(",", "."))
    except ValueError:
        text = text.replace(" ", "").replace(",", ".").removeprefix("(").removesuffix(")")
    try:
        return complex(text[:-1] + "j") if text[1:] and text[-1] in "ijIJ" else None
    except ValueError:
        return None


def notation_of(cell: str) -> str | None:
    """The name of a spreadsheet's way of writing a number, if the cell is in one that is not read."""
    return next((name for name, form in NOTATIONS.items() if form.fullmatch(cell)), None)


def split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.replace('"', "").split()
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
    )
    return [cell.strip() for cell in cells]


def find_delimiter(lines: list[str]) -> str | None:
    """The first under which most lines are numbers. None stands for blanks."""

    def numeric(delimiter: str) -> bool:
        rows = [[cell for cell in split(line, delimiter) if cell] for line in lines if delimiter in line]
        return 2 * sum(any(number(cell) is not None for cell in row) and _unbroken(row) for row in rows) > len(lines)

    found = next((delimiter for delimiter in ";\t|," if numeric(delimiter)), None)
    pairs = [re.fullmatch(r"\s*([+-]?\d+),(\d+)([eE][+-]?\d+)?\s*", line) for line in lines]
    if found == "," and any(pair and (pair[1] == "-0" or pair[3] or re.match(r"0\d", pair[2])) for pair in pairs):
        return None  # one column with decimal commas
    return found


def _unbroken(row: list[str]) -> bool:
    return not any(re.fullmatch(r"[-+\d.eEij]+\s+[-+\d.eEij]+", cell) for cell in row)


def _is_bits(head: str) -> bool:
    return bool(re.fullmatch(r"[01\s,;]+", head) and re.search(r"(?<![01])0[01]|[01]{20}", head))


def is_printed(head: str) -> bool:
    """Whether text that starts so has complex numbers, brackets or words of bits, which `plainly` rewrites."""
    return bool(_LIST.match(head)) or _is_bits(head) or len(_IMAGINARY.findall(head.translate(CLEAN))) > 8


def plainly(text: str) -> str:
    """Each complex number as one word that Python reads, and each bracketed row on a line of its own.

    MATLAB prints 1.0 + 5.0i, Julia 1.0 + 5.0im or 1.0f0 + 5.0f0im, and NumPy 1.+5.j, (1+5j) or (1+-5j).
    """
    if _is_bits(text[: 1 << 16]):
        return "\n".join(" ".join(re.findall("[01]", line)) for line in text.split("\n"))

    def joined(match: re.Match[str]) -> str:
        return f"{'-' if (match[1] + match[2]).count('-') == 1 else '+'}{match[3]}j"

    text = re.sub(r"(?<=\d)f(?=-?\d)", "e", _IMAGINARY.sub(joined, _WRAPPER.sub("", text.translate(CLEAN))))
    if not _LIST.match(text):
        return text
    lines = []
    for at, part in enumerate(re.split(r"\[([^\[\]]*)\]", text)):
        if at % 2:
            lines += [" ".join(row.replace(",", " ").split()) for row in part.split(";")]
        elif words := re.findall(r"[^\W\d]\w*", _ARRAY_WORDS.sub("", part)):  # They part one array from the next.
            lines.append(" ".join(["#", *words]))
    return "".join(f"{line}\n" for line in lines)
