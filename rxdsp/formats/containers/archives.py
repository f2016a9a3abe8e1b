"""The files inside a tar archive, plain or compressed, or a ZIP. Nothing is unpacked to disk."""

import io
import tarfile
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rxdsp.formats.names import natural_key
from rxdsp.formats.waveforms import FormatError, damaged, read_head

_PIECE_BYTES = 1 << 20


class Archive:
    """`sizes` has each file's unpacked bytes, in order. Making one tests the archive's checksums.

    A compressed stream can only be read from its start, so the archive stays open from one `read` to the next,
    until `close`. While it is closed it can be sent to another process.
    """

    def __init__(self, path: Path) -> None:
        self._stack, self._members = ExitStack(), dict[str, tarfile.TarInfo]()
        self._opened: Any = None
        self._streams: dict[str, Any] = {}
        self._path, self._is_zip = path, read_head(path, 4) == b"PK\x03\x04"
        try:
            self.sizes = self._list_zip() if self._is_zip else self._list_tar()
        finally:
            self.close()

    def read(self, name: str, start: int, count: int) -> bytes:
        if name not in self._streams:
            archive = self._archive()
            self._streams = {name: archive.open(name) if self._is_zip else archive.extractfile(self._members[name])}
        self._streams[name].seek(start)
        return bytes(self._streams[name].read(count))

    def close(self) -> None:
        self._opened, self._streams = None, {}
        self._stack.close()

    __del__ = close

    def _archive(self) -> Any:
        if self._opened is None:
            try:
                self._opened = self._stack.enter_context(
                    (zipfile.ZipFile if self._is_zip else tarfile.open)(self._path)
                )
            except tarfile.ReadError:
                raise FormatError(
                    "it is no SigMF archive, or a damaged one. Unpack it and name what it holds"
                ) from None
        return self._opened

    def _list_zip(self) -> dict[str, int]:
        if broken := self._archive().testzip():
            raise damaged(f"{broken} fails its checksum")
        members = sorted(self._archive().infolist(), key=lambda member: natural_key(member.filename))
        return {member.filename: member.file_size for member in members if not member.is_dir()}

    def _list_tar(self) -> dict[str, int]:
        archive = self._archive()
        self._members = {member.name: member for member in archive if member.isfile()}
        # The checksum is tested at the end of the stream, which tarfile stops short of. A plain tar has none.
        while not isinstance(archive.fileobj, io.BufferedReader) and archive.fileobj.read(_PIECE_BYTES):
            pass
        return {name: member.size for name, member in self._members.items()}
