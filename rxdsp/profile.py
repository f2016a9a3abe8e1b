"""The result as users hold it: it saves, plots and summarises itself."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from rxdsp.files import write_atomically
from rxdsp.result import ProfileData

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Profile(ProfileData):
    """A power profile with its link model and events. Curves have one value per cell, and NaN where unknown."""

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> Self:
        """From the content of a profile.json of any release."""
        profile = super().from_dict(content)
        # Stored profiles promised a solve that had long been done.
        profile.warnings = [warning.removesuffix(" A new one is being solved.") for warning in profile.warnings]
        if content.get("alarms") and "incidents" not in content:
            from rxdsp.incidents.migration import incidents_of_alarms

            profile.incidents = incidents_of_alarms(content["alarms"], profile)
        return profile

    def save(self, folder: str | Path, png: bool = True) -> None:
        """Write profile.json, profile.csv and profile.png, each atomically."""
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / "profile.json", json.dumps(self.to_dict(), allow_nan=False))
        write_atomically(folder / "profile.csv", self.to_csv())
        if png:
            write_atomically(folder / "profile.png", self.to_png())

    def to_png(self) -> bytes:
        from rxdsp.report.plot import profile_png

        return profile_png(self)

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw on `axes`, or on a new pyplot figure."""
        from matplotlib import pyplot

        from rxdsp.report.plot import draw_profile

        return draw_profile(self, axes or pyplot.subplots(figsize=(10, 4.5), layout="constrained")[1])

    def _repr_html_(self) -> str:
        """A notebook shows the plot, the warnings and the tables."""
        from rxdsp.report.html import fragment

        return fragment(self)

    def summary(self) -> str:
        """A few lines for a person: the receiver, the spans, the events and the warnings."""
        from rxdsp.report.summary import summarise

        return summarise(self)
