"""What a result's link and spans are called."""

from pathlib import Path

from rxdsp.incidents.route import RouteMap
from rxdsp.result import ProfileData


def span_names(profile: ProfileData) -> list[str]:
    """One for each row of `spans`, and empty where the config gave none."""
    route = RouteMap.of(profile)
    return [route.name_at((span["start_km"] + span["end_km"]) / 2) for span in profile.spans]


def title_of(profile: ProfileData, folder: Path) -> str:
    """The link's name, or else its folder's."""
    return RouteMap.of(profile).route.name or folder.resolve().name
