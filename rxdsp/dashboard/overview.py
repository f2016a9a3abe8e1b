"""Many links at a glance."""

from collections.abc import Mapping
from typing import Any

from rxdsp.dashboard.page_state import PageState
from rxdsp.incidents.fault import SEVERITIES


def overview(pages: Mapping[str, PageState]) -> list[dict[str, Any]]:
    """The worst first. Among equals, those that nobody has acknowledged."""
    return sorted((_row(number, page) for number, page in pages.items()), key=_rank, reverse=True)


def _row(number: str, page: PageState) -> dict[str, Any]:
    (state, detail), incidents = page.status(), page.incidents
    severities = [incident["severity"] for incident in incidents] + list(filter(None, [page.unwatched_severity()]))
    return {
        "name": page.name or page.source,
        "path": f"links/{number}/",
        "state": state,
        "detail": " ".join(filter(None, [detail, *page.failures])),
        "severity": max(severities, key=SEVERITIES.index, default=None),
        "incidents": incidents,
    }


def _rank(row: Mapping[str, Any]) -> tuple[int, int]:
    unseen = sum(not incident["acknowledged"] for incident in row["incidents"])
    return (None, *SEVERITIES).index(row["severity"]), unseen
