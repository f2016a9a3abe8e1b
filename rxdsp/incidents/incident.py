"""The object that profile.json, the stream, the webhook and the history all hold. docs/incidents.md has its fields."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, Self

from rxdsp.errors import RxdspError

FORMAT_VERSION = 1
# A command on the stream has room for this many characters of any script.
MAX_COMMENT = 500
# Of all comments on one incident, which travel with each of its changes.
MAX_COMMENTS = 10_000
End = Literal["measurement", "baseline", "overwrite"]


def check_comment(comment: str) -> None:
    if len(comment) > MAX_COMMENT:
        raise RxdspError(f"A comment has at most {MAX_COMMENT} characters. Shorten it.")


@dataclass(frozen=True, kw_only=True)
class Incident:
    """One revision of it. `id`, `resource`, `text`, `time_created` and `type_id` are OpenConfig's."""

    format_version: int = FORMAT_VERSION
    id: str
    revision: int
    state: Literal["open", "cleared"]
    severity: str
    kind: str
    span: int | None
    z_km: float | None
    z_sigma_km: float | None
    size_db: float | None
    size_sigma_db: float | None
    before_db: float
    kind_in_doubt: bool
    link: str
    resource: str
    place: str | None
    text: str
    type_id: str
    time_created: int
    time_unix_s: float
    capture: int
    acknowledged: bool
    comment: str
    cleared_by: End | None
    fault: str

    @property
    def is_turn(self) -> bool:
        """Whether this revision opens or clears it."""
        return self.revision == 1 or self.state == "cleared"

    def with_comment(self, comment: str) -> str:
        """Its comments, with this one on a new line. One that is sent again is not added twice."""
        check_comment(comment := comment.strip())
        if not comment or f"\n{comment}\n" in f"\n{self.comment}\n":
            return self.comment
        if len(self.comment) + len(comment) > MAX_COMMENTS:
            raise RxdspError(
                f"An incident's comments have at most {MAX_COMMENTS} characters. Keep further ones elsewhere."
            )
        return f"{self.comment}\n{comment}".lstrip("\n")

    def to_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(Incident)}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Self:
        if content["format_version"] != FORMAT_VERSION:
            raise RxdspError(f"A stored incident has format version {content['format_version']}. Upgrade rxdsp.")
        return cls(**{field.name: content[field.name] for field in fields(cls)})
