"""Choosing where a run's captures come from."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rxdsp.capture import Source
from rxdsp.config import Config
from rxdsp.errors import ConfigError
from rxdsp.sources.files import FileSource
from rxdsp.sources.watched import WatchedFolder

if TYPE_CHECKING:
    from structlog.typing import FilteringBoundLogger


def open_source(config: Config, paths: Sequence[Path] = (), log: "FilteringBoundLogger | None" = None) -> Source:
    """The given files and folders, or else the first of capture.paths, capture.watch_folder, [scope], [simulation].

    Nothing connects until the shots are asked for. A scope reports its troubles to `log`.
    """
    if paths or config.capture.paths:
        return FileSource(config, paths or config.capture.paths)
    if config.capture.watch_folder:
        return WatchedFolder(config, config.capture.watch_folder)
    if config.scope:
        from rxdsp.sources.scope import LiveScope

        return LiveScope(config.scope, config.capture.max_points, log)
    if config.simulation:
        from rxdsp.sources.simulated import SimulatedSource

        return SimulatedSource(config)
    raise ConfigError(
        "There is no source of captures. Name files or a folder after the config, or give the config "
        "capture.paths, capture.watch_folder, a [scope] or a [simulation]."
    )
