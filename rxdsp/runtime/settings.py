"""The parts of a config that travel: to a stage's process, to the hub for comparison, and into a checkpoint."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from rxdsp import __version__
from rxdsp.config import Config, parse_config
from rxdsp.config.estimation import ReceiverSettings
from rxdsp.config.load import named
from rxdsp.errors import ConfigError
from rxdsp.runtime.code_version import code_digest

RESULT_TABLES = {"signal", "link", "capture", "receiver", "ppe", "watch"}
STAGE_CAPTURE_KEYS = {"kind", "conjugate", "sample_rate_gsps", "dispersion_removed_ps_nm"}
# They act on each capture before it is summed, and leave no mark on its sums. The limit on errors only turns some away.
RECEIVER_KEYS = {
    "receiver": [key for key in ReceiverSettings.model_fields if key != "max_symbol_error_rate"],
    "capture": ["conjugate", "dispersion_removed_ps_nm"],
}


def given_tables(config: Config) -> dict[str, Any]:
    """Tables from which parse_config makes the same config, in any working folder."""
    return config.model_dump(mode="json", exclude_unset=True)


def result_tables(config: Config) -> dict[str, Any]:
    """The tables that decide the result or name its places, defaults included, and no addresses or tokens."""
    return config.model_dump(mode="json", include=RESULT_TABLES | {"route"})


def check_same_receiver(stored: Mapping[str, Any], config: Config) -> None:
    """Raises ConfigError unless the captures of a run with the `stored` tables were treated as new ones would be."""
    now = result_tables(config)
    changed = [
        f"{table}.{key}, which was {'not set' if then is None else json.dumps(then)}"
        for table, keys in RECEIVER_KEYS.items()
        for key in keys
        if (then := stored.get(table, {}).get(key)) != now[table][key]
    ]
    if changed:
        raise ConfigError(
            f"The stored run's captures were processed otherwise: it differs in {'; '.join(changed)}. "
            "Use the config that it was made with, or start afresh."
        )


def changed_tables(before: Config, after: Config) -> dict[str, Any]:
    """What `with_tables` needs to make the one config from the other."""
    earlier = given_tables(before)
    return {name: table for name, table in given_tables(after).items() if table != earlier.get(name)}


def with_tables(config: Config, tables: dict[str, Any]) -> Config:
    return parse_config(given_tables(config) | tables) if tables else config


def _flatten(value: Any, path: tuple[str | int, ...]) -> Iterator[tuple[tuple[str | int, ...], str]]:
    if isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flatten(item, (*path, name))
    else:
        yield path, repr(value)


def _content_name(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            return f"a file with SHA-256 {hashlib.file_digest(stream, 'sha256').hexdigest()[:16]}"
    except OSError:
        return path.name  # A wildcard, a folder, or a file that whoever needs it reports as missing.


def stage_settings(config: Config) -> dict[str, str]:
    """What a stage's output depends on, in a form that is the same on every host."""
    tables = result_tables(config)
    tables["signal"]["reference"] = [_content_name(path) for path in config.signal.reference_paths]
    tables["capture"] = config.capture.model_dump(include=STAGE_CAPTURE_KEYS)
    del tables["watch"], tables["route"]
    pairs = ((named(path), text) for path, text in _flatten(tables, ()))
    return {"the rxdsp version": __version__, "the digest of rxdsp's code": code_digest(), **dict(pairs)}


def difference(hub: Mapping[str, str], stage: Mapping[Any, Any]) -> str | None:
    for key in (*hub, *stage):
        if hub.get(key) != stage.get(key):
            return f"{key} is {stage.get(key, 'not set')} for the stage and {hub.get(key, 'not set')} for the hub"
    return None
