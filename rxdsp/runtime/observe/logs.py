"""JSON logs. An entry with a `message` is also meant for the person at the terminal."""

import sys
from collections.abc import Callable
from contextlib import suppress
from logging import LogRecord, makeLogRecord
from logging.handlers import RotatingFileHandler
from pathlib import Path
from typing import Any

import structlog
from structlog.typing import EventDict, FilteringBoundLogger

Log = FilteringBoundLogger
FORMAT_VERSION = 1
FILE_BYTES, OLD_FILES = 20_000_000, 4


class LogFile(RotatingFileHandler):
    """If it is made `waiting`, lines stay in memory until `begin`: the folder may not yet be changed."""

    def __init__(self, path: Path, waiting: bool = False) -> None:
        self._early: list[str] | None = [] if waiting else None
        super().__init__(path, maxBytes=FILE_BYTES, backupCount=OLD_FILES, encoding="utf-8", delay=True)

    def begin(self) -> None:
        early, self._early = self._early, None
        for line in early or ():
            self.write_line(line)

    def write_line(self, line: str) -> None:
        if self._early is None:
            self.handle(makeLogRecord({"msg": line}))
        else:
            self._early.append(line)

    def doRollover(self) -> None:
        """While another program holds one of the files, the log goes on growing and no more old ones are lost."""
        if self.stream:
            self.stream.close()
        self.stream = None
        paths = [Path(self.baseFilename), *(Path(f"{self.baseFilename}.{age}") for age in range(1, OLD_FILES + 1))]
        gap = next((age for age, path in enumerate(paths) if not path.exists()), OLD_FILES)
        with suppress(PermissionError):
            for age in reversed(range(gap)):
                paths[age].replace(paths[age + 1])

    def handleError(self, record: LogRecord) -> None:
        """A full disk is reported by the writer of the results, once and in words."""

    def close(self) -> None:
        with suppress(OSError):
            super().close()


def to_stderr(line: str) -> None:
    with suppress(OSError):  # A closed terminal must not end a week's run.
        sys.stderr.write(line + "\n")
        sys.stderr.flush()


def make_log(*sinks: Callable[[str], None], tell: Callable[[str], None] | None = None, **context: Any) -> Log:
    """A logger that gives each sink one line of JSON per entry, and `tell` each entry's message."""
    render = structlog.processors.JSONRenderer()

    def deliver(logger: Any, level: str, entry: EventDict) -> EventDict:
        if tell and "message" in entry:
            tell(entry["message"])
        line = str(render(logger, level, entry))
        for sink in sinks:
            sink(line)
        raise structlog.DropEvent

    processors: list[Any] = [structlog.processors.add_log_level, structlog.processors.TimeStamper("iso", key="time")]
    log: Log = structlog.wrap_logger(structlog.ReturnLogger(), [*processors, deliver])
    return log.bind(format_version=FORMAT_VERSION, **context)
