"""An instrument's command parser, after IEEE 488.2 and SCPI."""

import re
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

Handler = TypeVar("Handler", bound=Callable[..., Any])
Parser = Callable[[str], Any]

_TOKEN = re.compile(rb"""\s*(?:"([^"]*)"|'([^']*)'|#([1-9])|([^,;"']*))""")


class ScpiError(Exception):
    def __init__(self, code: int, text: str) -> None:
        super().__init__(f'{code},"{text}"')
        self.code, self.text = code, text


@dataclass(frozen=True)
class Block:
    """A binary answer, which is where faults strike. With no `digits` it is a #0 block."""

    payload: bytes
    digits: int | None
    prefix: bytes = b""

    def encode(self) -> bytes:
        size = "" if self.digits is None else str(len(self.payload)).zfill(self.digits)
        return self.prefix + f"#{len(size):X}{size}".encode() + self.payload


def short_form(word: str) -> str:
    return re.sub("[a-z]", "", word)


def _spellings(header: str) -> re.Pattern[str]:
    """Each word in its short or long form. <n> is a channel."""
    words = re.sub(r"[A-Za-z_]{2,}", lambda word: f"(?:{short_form(word[0])}|{word[0].upper()})", header)
    return re.compile(words.replace("*", r"\*").replace("?", r"\?").replace(r"(\?:", "(?:").replace("<n>", "([1-4])"))


def choice(*words: str) -> Parser:
    def parse(text: str) -> str:
        for word in words:
            if text.upper() in (short_form(word), word.upper()):
                return word
        raise ScpiError(-224, "Illegal parameter value")

    return parse


def between(low: float, high: float) -> Parser:
    def parse(text: str) -> float:
        if not low <= float(text) <= high:
            raise ScpiError(-222, "Data out of range")
        return float(text)

    return parse


def switch(text: str) -> int:
    return int(choice("ON", "1", "OFF", "0")(text) in ("ON", "1"))


def command(*headers: str) -> Callable[[Handler], Handler]:
    """Marks the method that runs these commands. It gets the channel, if the header has one, and the arguments."""

    def mark(method: Handler) -> Handler:
        method.headers = headers  # type: ignore[attr-defined]
        return method

    return mark


def split_message(message: bytes) -> Iterator[tuple[str, list[Any]]]:
    """The header and arguments of each command. A block comes as bytes."""
    at = 0
    while head := re.compile(rb"[\s;]*([^\s;]+)[ \t]*").match(message, at):
        at, arguments = head.end(), list[Any]()
        while message[at : at + 1] not in (b"", b";", b"\r") and (token := _TOKEN.match(message, at)):
            at = token.end()
            if token[3]:
                start = at + int(token[3])
                at = start + int(message[at:start])
                arguments.append(message[start:at])
            else:
                arguments.append(token[token.lastindex or 0].decode("latin-1").strip())
            if message[at : at + 1] != b",":
                break
            at += 1
        yield head[1].decode("latin-1"), arguments


class EmulatedInstrument:
    """`settings` maps a header to its power-on value and its parser: those can be set and queried."""

    identity = ""
    relative_headers = True

    def __init__(self, settings: dict[str, tuple[Any, Parser]]) -> None:
        self.errors: list[ScpiError] = []
        self.lock = threading.RLock()
        self._parsers = {header: (_spellings(header), parser) for header, (_, parser) in settings.items()}
        self.values = {
            header.replace("<n>", str(number)): value
            for header, (value, _) in settings.items()
            for number in range(1, 5)
        }
        methods = (getattr(self, name) for name in dir(type(self)) if hasattr(getattr(type(self), name), "headers"))
        self._methods = [(_spellings(header), method) for method in methods for header in method.headers]

    @command("*IDN?")
    def identify(self) -> str:
        return self.identity

    @command("*CLS")
    def clear(self) -> None:
        self.errors.clear()

    @command("*OPC?")
    def complete(self) -> int:
        return 1

    def labelled(self, header: str, answer: str) -> str:
        """An answer as it is sent. Scopes put the header before it until told not to."""
        return answer

    def execute(self, message: bytes) -> list[bytes | Block]:
        """The answers. A bad command gets none, and leaves an error to be asked for."""
        answers: list[bytes | Block] = []
        path = ""
        for header, arguments in split_message(message):
            if not header.startswith("*") and self.relative_headers:
                header = header[1:] if header.startswith(":") else path + header
                path = header[: header.rfind(":") + 1]
            with self.lock:
                try:
                    answer = self._run(header.upper(), arguments)
                except ScpiError as error:
                    self.errors = [*self.errors[:29], error]
                    continue
                if answer is not None:
                    answers.append(answer if isinstance(answer, Block) else self.labelled(header, str(answer)).encode())
        return answers

    def _run(self, header: str, arguments: list[Any]) -> Any:
        try:
            for pattern, method in self._methods:
                if match := pattern.fullmatch(header):
                    return method(*map(int, match.groups()), *arguments)
            for name, (pattern, parser) in self._parsers.items():
                if match := pattern.fullmatch(header.removesuffix("?")):
                    key = name.replace("<n>", "".join(match.groups()))
                    if header.endswith("?"):
                        return short_form(self.values[key]) if isinstance(self.values[key], str) else self.values[key]
                    self.values[key] = parser(*arguments)
                    return None
        except (TypeError, ValueError):
            raise ScpiError(-104, "Data type error") from None
        raise ScpiError(-113, "Undefined header")
