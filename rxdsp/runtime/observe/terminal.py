"""What the person who started a run sees, on standard error."""

import re
import sys
from collections import Counter
from contextlib import suppress
from typing import Any

from rxdsp.runtime.clock import Every
from rxdsp.runtime.observe.logs import to_stderr
from rxdsp.runtime.observe.status import Status, describe_counts
from rxdsp.text import as_text

LINE_PERIOD_S, REPEATS_SHOWN, KINDS_KEPT = 10.0, 3, 1000


def _headline(status: Status) -> str:
    waiting = [stage["name"] for stage in status["stages"] if not stage["ready"]]
    if status["state"] == "finishing":
        return f"Solving the profile: {describe_counts(status)}"
    if waiting:
        names = ", ".join(waiting)
        return f"Waiting for {names if len(names) < 48 else 'the stages'} to start: {describe_counts(status)}"
    return f"Captures: {describe_counts(status)}, {status.get('rate_hz', 0):.1f} per second"


class Terminal:
    """A progress bar on a terminal, and a line now and then anywhere else. `quiet` leaves the stream to JSON logs."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet, self._period = quiet, Every(LINE_PERIOD_S)
        self._kinds: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self._bar: Any = None
        self._last_headline = ""

    def open(self) -> None:
        if not self._quiet and sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeRemainingColumn

            columns = (
                SpinnerColumn(),
                TextColumn("{task.description}", markup=False),
                BarColumn(),
                TimeRemainingColumn(),
            )
            self._bar = Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4)
            self._task = self._bar.add_task("Starting", total=None)
            self._bar.start()

    def close(self) -> None:
        if self._bar:
            with suppress(OSError):
                self._bar.stop()
            self._bar = None

    def tell(self, message: str) -> None:
        if self._bar:
            with suppress(OSError):
                self._bar.console.print(as_text(message), markup=False, highlight=False, emoji=False, soft_wrap=True)
        elif not self._quiet:
            to_stderr(as_text(message))

    def show(self, status: Status) -> None:
        headline, counts = _headline(status), status["books"]
        if self._bar:
            settled = counts["taken"] - counts["in_flight"]
            self._bar.update(self._task, description=headline, total=status.get("total"), completed=settled)
        elif headline != self._last_headline and self._period.due():
            self._last_headline = headline
            self.tell(headline)

    def rejected(self, source: str, reason: str) -> None:
        """Show each kind of reason a few times, and then ever more rarely."""
        kind = re.sub(r"\S*[\d/\\]\S*", "#", reason.replace(source, ""))[:200]
        kind = kind if kind in self._kinds or len(self._kinds) < KINDS_KEPT else ""
        self._kinds[kind] += 1
        self._examples[kind], count = reason, self._kinds[kind]
        if count <= REPEATS_SHOWN:
            self.tell(f"Rejected {source}: {reason}")
        elif count.bit_count() == 1:
            self.tell(f"Rejected {source}, one of {count} like it so far: {reason}")

    def explain_failure(self) -> None:
        """For a run that used nothing: end on the causes."""
        self.tell("No capture was used." + (" The reasons:" if self._kinds else ""))
        for kind, count in self._kinds.most_common(5):
            self.tell(f"  {count} x {self._examples[kind]}")
