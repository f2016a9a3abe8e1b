"""Reading a config, with overrides, and saying what is wrong with it."""

import copy
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from rxdsp.config import hints
from rxdsp.config.base import MAX_SPANS
from rxdsp.config.schema import Config
from rxdsp.errors import ConfigError

MAX_PROBLEMS = 4
MAX_CHARACTERS = 1_000_000  # five times what the longest link takes


def load_config(path: str | Path, overrides: Iterable[str] = ()) -> Config:
    """Read a TOML file. Each override is `KEY=VALUE`, as after `--set`."""
    path = Path(path)
    try:
        tables = tomllib.loads(text := _read_utf8(path))
    except RecursionError:
        raise ConfigError(f"{path} nests its lists or tables too deeply. Check that it is the right file.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = (text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]).strip()[:100]
        raise ConfigError(
            f"{path} is not valid TOML: {error}:\n    {line}\n{hints.for_bad_line(line)}".strip()
        ) from None
    return parse_config(tables, path.resolve().parent, overrides)


def _read_utf8(path: Path) -> str:
    """The file's text, with Unix line ends. Other encodings are refused: a wrong guess would garble place names."""
    try:
        with path.open(encoding="utf-8-sig", errors="surrogateescape") as stream:
            text = stream.read(MAX_CHARACTERS + 1)
    except OSError as error:
        raise ConfigError(f"Cannot read the config {path}: {error.strerror}. `rxdsp init` writes one.") from None
    if len(text) > MAX_CHARACTERS:
        raise ConfigError(
            f"{path} is over {MAX_CHARACTERS / 1e6:g} MB, the most for a config: a link has at most {MAX_SPANS:,} "
            "spans. Check that it is the right file, and what wrote it."
        )
    remedy = 'Save it as UTF-8: in Notepad, choose that under "Encoding" in "Save as".'
    if "\0" in text:
        raise ConfigError(f"{path} is not UTF-8: it holds zero bytes, as UTF-16 and UTF-32 do. {remedy}")
    if escaped := re.search("[\udc80-\udcff]", text):
        line = text.count("\n", 0, escaped.start()) + 1
        raise ConfigError(f"{path} is not UTF-8: line {line} is in another encoding, such as Windows-1252. {remedy}")
    return text


def parse_config(tables: Mapping[str, Any], folder: Path | None = None, overrides: Iterable[str] = ()) -> Config:
    """Check nested tables. Relative paths in them start from `folder`."""
    tables = copy.deepcopy(dict(tables))
    for override in overrides:
        _apply(tables, override)
    try:
        return Config.model_validate(tables, context={"folder": folder or Path.cwd()})
    except ValidationError as error:
        raise ConfigError(_summary(error.errors(), tables)) from None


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
        raise ConfigError(f"--set {key}: no such entry. Here lists count from 0: span 1 is link.spans.0") from None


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


def _summary(problems: Iterable[Mapping[str, Any]], tables: Mapping[str, Any]) -> str:
    """Unknown keys first, since they explain the missing ones. A mistake in every span is told once."""
    distinct: dict[tuple[str, ...], Mapping[str, Any]] = {}
    for problem in sorted(problems, key=lambda problem: problem["type"] != "extra_forbidden"):
        distinct.setdefault((*(part for part in problem["loc"] if isinstance(part, str)), problem["msg"]), problem)
    # Advice takes a search among all keys, so only those that are shown get it.
    shown, more = list(distinct.values())[:MAX_PROBLEMS], len(distinct) - MAX_PROBLEMS
    lines = [f"{named(problem['loc'], _span_counts(tables))}: {_advice(problem)}" for problem in shown]
    return "\n".join(lines + [f"And {more} more."] * (more > 0))


def _span_counts(tables: Mapping[str, Any]) -> list[int]:
    """How many spans each [[link.spans]] table stands for, as far as a faulty config tells."""
    try:
        counts = [table.get("count", 1) for table in tables["link"]["spans"]]
    except (AttributeError, KeyError, TypeError):
        return []
    return [count if isinstance(count, int) and count > 0 else 1 for count in counts]


def named(path: Sequence[str | int], span_counts: Sequence[int] = ()) -> str:
    """A key for a person. Spans and other entries of lists count from 1, as they do in results."""
    key = ".".join(part for part in path if isinstance(part, str)) or "config"
    if (index := next((part for part in path if isinstance(part, int)), None)) is None:
        return key
    if not key.startswith("link.spans"):
        return f"in entry {index + 1}, {key}"
    counts = span_counts or [1] * (index + 1)
    first, last = sum(counts[:index]) + 1, sum(counts[: index + 1])
    return f"in span {first}, {key}" if first == last else f"in spans {first} to {last}, {key}"


def _advice(problem: Mapping[str, Any]) -> str:
    names = [part for part in problem["loc"] if isinstance(part, str)]
    if problem["type"] == "extra_forbidden":
        return f"unknown key. {hints.for_unknown_key(names, problem['input'], list(known_keys()))}"
    if problem["type"] == "missing":
        return "missing, and it has no default. Add it to the config."
    if problem["type"] == "value_error":
        return str(problem["ctx"]["error"])
    if problem["type"] == "too_long":
        return (
            f"it has {len(problem['input']):,} entries, and the most is {problem['ctx']['max_length']:,}. Remove some."
        )
    if problem["type"] == "tuple_type" and isinstance(problem["input"], dict):
        return f"this is a list of tables. Head each one [[{'.'.join(names)}]], with double brackets."
    return f"{problem['msg']}; got {problem['input']!r:.80}"
