"""What all config sections share."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo

# Far beyond any real link. Transoceanic cables have up to a few hundred spans.
MAX_SPANS, MAX_LINK_KM, MAX_ENTRIES = 1000, 100_000, 5000


class Section(BaseModel):
    """A frozen table of settings that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def beside_config(path: Path, info: ValidationInfo) -> Path:
    """Paths in a config are relative to the file."""
    folder: Path = (info.context or {}).get("folder", Path.cwd())
    return folder / path.expanduser()


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


OneOrMore = BeforeValidator(_as_list)
ConfigPath = Annotated[Path, AfterValidator(beside_config)]
