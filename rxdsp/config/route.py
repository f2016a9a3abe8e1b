"""What the link and its places are called. No measurement depends on it. The keys are in docs/incidents.md."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from rxdsp.config.base import MAX_ENTRIES, OneOrMore, Section


def _slack(value: float) -> float:
    if not 1 <= value <= 1.5:
        raise ValueError(f"{value:g} is outside 1 to 1.5; give the km of fibre in each km of route, as 1.02 for 2 %")
    return value


Name = Annotated[str, Field(max_length=200, coerce_numbers_to_str=True)]
Names = Annotated[tuple[Name, ...], OneOrMore]


class Landmark(Section):
    """Its distance from the transmitter is along the fibre, or along the route."""

    name: Name
    z_km: float | None = Field(None, ge=0)
    route_km: float | None = Field(None, ge=0)

    @model_validator(mode="after")
    def _one_distance(self) -> Self:
        if (self.z_km is None) == (self.route_km is None):
            raise ValueError("give either z_km, along the fibre, or route_km, along the ground")
        return self


class Route(Section):
    name: Name = ""
    sites: Names = ()
    spans: Names = ()
    landmarks: tuple[Landmark, ...] = Field((), max_length=MAX_ENTRIES)
    slack: Annotated[tuple[Annotated[float, AfterValidator(_slack)], ...], OneOrMore] = ()

    def ground_km(self, lengths_km: list[float]) -> list[float]:
        """The length of each span's route. Without a slack, that of its fibre."""
        slack = self.slack if len(self.slack) > 1 else (self.slack or (1.0,)) * len(lengths_km)
        return [length_km / factor for length_km, factor in zip(lengths_km, slack, strict=True)]

    def check_fits(self, lengths_km: list[float]) -> None:
        """Raises ValueError unless it describes spans of these lengths."""
        count = len(lengths_km)
        for key, given, allowed, remedy in (
            ("sites", self.sites, (count + 1,), f"Name {count + 1}: the transmitter's, and one at each span's end"),
            ("spans", self.spans, (count,), "Name each span"),
            ("slack", self.slack, (1, count), "Give one, or one for each span"),
        ):
            if given and len(given) not in allowed:
                raise ValueError(f"route.{key} has {len(given)} entries for {count} spans. {remedy}.")
        fibre_km, ground_km = sum(lengths_km), sum(self.ground_km(lengths_km))
        for mark in self.landmarks:
            if mark.route_km is not None and not self.slack:
                raise ValueError(f"the route_km of {mark.name!r} needs route.slack. Give it, or give z_km.")
            if (mark.z_km or 0) > fibre_km or (mark.route_km or 0) > ground_km:
                raise ValueError(f"the landmark {mark.name!r} is beyond the link. Give its km from the transmitter.")
