"""The config: its schema, and reading it from TOML."""

from rxdsp.config.load import load_config, parse_config
from rxdsp.config.schema import Config

__all__ = ["Config", "load_config", "parse_config"]
