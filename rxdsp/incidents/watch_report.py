"""What the watch has to tell of one capture."""

from dataclasses import dataclass


@dataclass(frozen=True)
class WatchReport:
    """`restart` says why the capture restarted the average, and `failure` why the watch could not judge it."""

    restart: str = ""
    failure: str = ""
