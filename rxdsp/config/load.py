"""Reading a config, with overrides, and saying what is wrong with it."""

import copy
import difflib
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from rxdsp.config.schema import Config
from rxdsp.errors import ConfigError
from rxdsp.text import decode


def load_config(path: str | Path, overrides: Iterable[str] = ()) -> Config:
    """Read a TOML file. Each override is `KEY=VALUE`, as after `--set`."""
    path = Path(path)
    try:
        tables = tomllib.loads(decode(path.read_bytes()))
    except OSError as error:
        raise ConfigError(f"Cannot read the config {path}: {error.strerror}. `rxdsp init` writes one.") from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(
            f"{path} is not valid TOML: {error}. Write numbers with a decimal point, text in straight quotes, "
            "and Windows paths in 'single quotes'."
        ) from None
    return parse_config(tables, path.resolve().parent, overrides)


def parse_config(tables: Mapping[str, Any], folder: Path | None = None, overrides: Iterable[str] = ()) -> Config:
    """Check nested tables. Relative paths in them start from `folder`."""
    tables = copy.deepcopy(dict(tables))
    for override in overrides:
        _apply(tables, override)
    try:
        return Config.model_validate(tables, context={"folder": folder or Path.cwd()})
    except ValidationError as error:
        raise ConfigError("\n".join(_explain(problem) for problem in error.errors())) from None


def _apply(tables: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    if not equals:
        raise ConfigError(f"--set {override}: write KEY=VALUE, as in --set ppe.step_km=2")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text
    *parents, last = key.strip().replace("[", ".").replace("]", "").split(".")
    node: Any = tables
    try:
        for name in parents:
            node = node[int(name)] if isinstance(node, list) else node.setdefault(name, {})
        node[int(last) if isinstance(node, list) else last] = value
    except (ValueError, IndexError, AttributeError, TypeError):
        raise ConfigError(f"--set {key}: no such entry. Lists count from 0, as in link.spans.0.length_km") from None


def _sections(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)


def known_keys(section: type[BaseModel] = Config, prefix: str = "") -> Iterator[str]:
    """Every table and key, dotted."""
    for name, field in section.model_fields.items():
        yield prefix + name
        for inner in _sections(field.annotation):
            yield from known_keys(inner, f"{prefix}{name}.")


def _nearest_key(names: list[str]) -> str:
    def likeness(key: str) -> float:
        *table, name = key.split(".")
        return difflib.SequenceMatcher(None, name, names[-1].lower()).ratio() + 0.2 * (table == names[:-1])

    return max(known_keys(), key=likeness)


def _explain(problem: Mapping[str, Any]) -> str:
    key = ".".join(map(str, problem["loc"])) or "config"
    if problem["type"] == "extra_forbidden":
        nearest = _nearest_key([part for part in problem["loc"] if isinstance(part, str)])
        return f"{key}: unknown key. Did you mean {nearest}?"
    if problem["type"] == "missing":
        return f"{key}: missing, and it has no default. Add it to the config."
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}"
    if problem["type"] == "tuple_type" and isinstance(problem["input"], dict):
        return f"{key}: this is a list of tables. Head each one [[{key}]], with double brackets."
    return f"{key}: {problem['msg']}; got {problem['input']!r}"
