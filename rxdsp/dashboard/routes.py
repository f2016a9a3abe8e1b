"""The routes of one link. Their docstrings are those of the OpenAPI description."""

import asyncio
import json
import threading
import time
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Path, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, ConfigDict, Field

from rxdsp.dashboard.access import from_own_page, sender_of_command
from rxdsp.dashboard.comparison import compared
from rxdsp.dashboard.feeds import Feed
from rxdsp.history.reader import MOST_INCIDENTS
from rxdsp.incidents.incident import MAX_COMMENT, Incident
from rxdsp.profile import Profile
from rxdsp.report.incidents import incidents_csv

POLL_S, LOOK_S = 2.0, 0.02
LARGEST_ID = 1 << 53
_drawing = threading.Lock()
router = APIRouter(prefix="/api")
commands = APIRouter(prefix="/api", dependencies=[Depends(from_own_page)])


class Outcome(BaseModel):
    error: str | None = Field(description="Why it was not done, or null")


class Acknowledgement(BaseModel):
    model_config = ConfigDict(extra="forbid")
    comment: str = Field("", max_length=MAX_COMMENT)


class Closing(BaseModel):
    model_config = ConfigDict(extra="forbid")
    incidents: list[Annotated[str, Field(max_length=32)]] | None = Field(
        None, max_length=100, description="The ids of the only incidents that may be closed. By default, any"
    )


def as_json(content: Any, status: int = 200) -> Response:
    """In ASCII, since a file's name may hold bytes that are no text."""
    return Response(json.dumps(content, separators=(",", ":")), status, media_type="application/json")


async def _feed(request: Request) -> Feed:
    feeds: dict[str, Feed] = request.app.state.feeds
    if (number := request.path_params.get("link", "1")) not in feeds:
        raise HTTPException(404, "There is no such link.")
    return feeds[number]


LinkFeed = Annotated[Feed, Depends(_feed)]
Sender = Annotated[str, Depends(sender_of_command)]


async def _profile(feed: LinkFeed) -> Profile:
    if feed.page_state.profile is None:
        raise HTTPException(503, "There is no profile yet.")
    return feed.page_state.profile


Latest = Annotated[Profile, Depends(_profile)]


def _stored(feed: Feed, number: int) -> dict[str, Any]:
    if (answer := feed.ask("profile", number))["profile"] is None:
        raise HTTPException(404, "The history holds no such profile. /api/history lists them.")
    return answer


@router.get("/profile")
def profile(latest: Latest) -> Response:
    """The latest profile.json, or status 503 before there is one."""
    return as_json(latest.to_dict())


@router.get("/profile.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
def profile_table(latest: Latest) -> Response:
    return Response(latest.to_csv(), headers={"Content-Type": "text/csv"})


@router.get("/profile.png", response_class=Response, responses={200: {"content": {"image/png": {}}}})
def profile_picture(latest: Latest) -> Response:
    with _drawing:
        return Response(latest.to_png(), media_type="image/png")


@router.get("/incidents", response_model=list[Incident])
def incidents(feed: LinkFeed, most: Annotated[int, Query(ge=1, le=MOST_INCIDENTS)] = 100) -> Response:
    """The last revision of each incident, open or cleared. The one that changed last comes first."""
    return as_json(feed.ask("incidents", most)["incidents"])


@router.get("/incidents.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
def incidents_table(feed: LinkFeed) -> Response:
    table = incidents_csv(feed.ask("incidents", MOST_INCIDENTS)["incidents"])
    return Response(table.encode(errors="replace"), media_type="text/csv")


@router.get("/history")
def timeline(feed: LinkFeed, after: Annotated[int, Query(ge=0, le=LARGEST_ID)] = 0) -> Response:
    """The `id` and `time_unix_s` of the stored `profiles` after that id, and the `baselines`, as columns."""
    return as_json(feed.ask("timeline", after))


@router.get("/history/{number}")
def stored_profile(feed: LinkFeed, number: Annotated[int, Path(ge=0, le=LARGEST_ID)]) -> Response:
    """`time_unix_s` and the `profile` with this id, or the next if that was thinned away."""
    return as_json(_stored(feed, number))


@router.get("/trends/{span}")
def trend(feed: LinkFeed, span: Annotated[int, Path(ge=1, le=LARGEST_ID)]) -> Response:
    """The launch, loss and attenuation of a span, and the SNR, in each stored profile, as columns."""
    return as_json(feed.ask("trend", span))


@router.get("/baselines")
def baselines(feed: LinkFeed) -> Response:
    """The names of those that are kept, the newest first."""
    return as_json(feed.ask("baselines", 0)["names"])


@commands.post("/restart-average")
def restart_average(feed: LinkFeed, via: Sender) -> Outcome:
    return Outcome(error=feed.command("restart-average", via=via))


@commands.post("/set-baseline")
def set_baseline(feed: LinkFeed, via: Sender, body: Closing | None = None) -> Outcome:
    """Make the average the baseline. That closes the incidents that it shows."""
    return Outcome(error=feed.command("set-baseline", via=via, incidents=body and body.incidents))


@commands.post("/baselines/{name}/use")
def use_baseline(
    feed: LinkFeed, via: Sender, name: Annotated[str, Path(max_length=200)], body: Closing | None = None
) -> Outcome:
    """Go back to a baseline that is kept. That closes the open incidents, and finds the faults against it anew."""
    return Outcome(error=feed.command("use-baseline", via=via, baseline=name, incidents=body and body.incidents))


@commands.post("/incidents/{incident}/acknowledge")
def acknowledge(
    feed: LinkFeed, via: Sender, incident: Annotated[str, Path(max_length=64)], body: Acknowledgement | None = None
) -> Outcome:
    """A comment is added to those that it has."""
    return Outcome(error=feed.command("acknowledge", via=via, incident=incident, comment=body.comment if body else ""))


@router.get("/updates", include_in_schema=False)
async def updates(request: Request, feed: LinkFeed, cursor: str = "") -> Response:
    """A long poll. It holds no thread while it waits."""
    state = request.app.state
    state.last_poll_s = began_s = time.monotonic()
    while not (feed.page_state.has_news(cursor) or state.is_closing) and time.monotonic() < began_s + POLL_S:
        await asyncio.sleep(LOOK_S)
    return await run_in_threadpool(lambda: as_json(feed.page_state.updates(cursor)))


@router.get("/view", include_in_schema=False)
def view(
    feed: LinkFeed,
    shown: Annotated[int | None, Query(ge=0, le=LARGEST_ID)] = None,
    against: Annotated[int | None, Query(ge=0, le=LARGEST_ID)] = None,
) -> Response:
    """What the page draws of a stored profile, and of its difference from another. With none `shown`, the latest."""
    now, then = (None if n is None else Profile.from_dict(_stored(feed, n)["profile"]) for n in (shown, against))
    newer = now or feed.page_state.profile
    return as_json({"profile": feed.page_state.drawn(now), "comparison": then and newer and compared(newer, then)})
