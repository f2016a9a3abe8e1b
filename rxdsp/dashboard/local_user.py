"""Whose program is at the other end of a connection within this host."""

import os
import sys
from contextlib import suppress
from ipaddress import IPv6Address, ip_address
from pathlib import Path

import psutil

End = tuple[str, int]
ESTABLISHED = "01"  # A closed connection is listed as root's.


def _unmapped(host: str | bytes, port: int) -> End:
    """A program with an IPv6 socket has IPv4 addresses in IPv6's form."""
    address = ip_address(host)
    return str((isinstance(address, IPv6Address) and address.ipv4_mapped) or address), port


def _linux_end(text: str) -> End:
    """The kernel prints an address as 32-bit words in the host's byte order."""
    words, port = text.split(":")
    packed = b"".join(int(words[k : k + 8], 16).to_bytes(4, sys.byteorder) for k in range(0, len(words), 8))
    return _unmapped(packed, int(port, 16))


def _linux_user(ends: tuple[End, End]) -> int | None:
    """psutil cannot look into some of the user's own processes, such as an SSH tunnel's. This table lists them all."""
    for table in filter(Path.exists, (Path("/proc/net/tcp"), Path("/proc/net/tcp6"))):
        for _, local, remote, state, _, _, _, user, *_ in map(str.split, table.read_text().splitlines()[1:]):
            if state == ESTABLISHED and (_linux_end(local), _linux_end(remote)) == ends:
                return int(user)
    return None


def _is_held_by_own_process(ends: tuple[End, End]) -> bool:
    user = psutil.Process().username()
    for process in (one for one in psutil.process_iter(["username"]) if one.info["username"] == user):
        with suppress(psutil.Error):
            connected = (one for one in process.net_connections("tcp") if one.raddr)
            if any((_unmapped(*one.laddr), _unmapped(*one.raddr)) == ends for one in connected):
                return True
    return False


def is_own_user(client: End, server: End) -> bool:
    """Whether the `client`'s socket belongs to the user who runs this process."""
    ends = _unmapped(*client), _unmapped(*server)
    return _linux_user(ends) == os.geteuid() if sys.platform == "linux" else _is_held_by_own_process(ends)
