"""CURVE keys, as ZeroMQ certificate files in one folder. The layout is described in docs/hosts.md."""

import os
import re
from contextlib import suppress
from pathlib import Path

import zmq

from rxdsp.errors import ConfigError, RxdspError

HUB_PUBLIC, HUB_SECRET, CLIENT_SECRET, ALLOWED = "hub.key", "hub.key_secret", "client.key_secret", "allowed"
OWN_HOST = "local"


def read_key(path: Path, part: str) -> bytes:
    """The "public" or "secret" key of a certificate."""
    try:
        match = re.search(rb'^\s*%b-key\s*=\s*"([!-~]{40})"' % part.encode(), path.read_bytes(), re.MULTILINE)
    except OSError as error:
        raise ConfigError(f"Cannot read the key {path}: {error.strerror}. `rxdsp keys` makes the folder.") from None
    if not match:
        raise ConfigError(
            f"{path} holds no {part} key, or is not UTF-8. Copy it again from the folder that `rxdsp keys` made."
        )
    return match[1]


def allowed_keys(folder: Path) -> dict[bytes, str]:
    """With the name of each client."""
    keys = {}
    for path in (folder / ALLOWED).glob("*.key"):
        with suppress(ConfigError):  # One damaged file must not lock the other clients out.
            keys[read_key(path, "public")] = path.stem
    return keys


def _write_certificate(path: Path, public: bytes, secret: bytes | None = None) -> None:
    lines = ["metadata", "curve", f'    public-key = "{public.decode()}"']
    lines += [f'    secret-key = "{secret.decode()}"'] if secret else []
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600 if secret else 0o644)) as stream:
        stream.write("\n".join(lines) + "\n")


def _make_client(folder: Path, name: str, home: Path) -> None:
    public, secret = zmq.curve_keypair()
    _write_certificate(home / CLIENT_SECRET, public, secret)
    _write_certificate(folder / ALLOWED / f"{name}.key", public)


def make_hub_keys(folder: Path) -> bool:
    """Make the hub's key, and one for clients on its own host. False if they were there already."""
    if (folder / HUB_SECRET).exists():
        return False
    if (folder / HUB_PUBLIC).exists():
        raise RxdspError(f"{folder} holds a client's keys. Run `rxdsp keys` on the hub's folder, or on a new one.")
    public, secret = zmq.curve_keypair()
    _write_certificate(folder / HUB_SECRET, public, secret)
    _write_certificate(folder / HUB_PUBLIC, public)
    _make_client(folder, OWN_HOST, folder)
    return True


def make_client_keys(folder: Path, name: str) -> Path:
    """Allow one more client, and return the folder to move to its host."""
    if not re.fullmatch(r"\w[\w.-]{0,63}", name, re.ASCII):
        raise RxdspError(f"{name!r} cannot name a client. Use letters, digits, dots and dashes.")
    home, listed = folder / f"for-{name}", folder / ALLOWED / f"{name}.key"
    if home.exists() or listed.exists():
        raise RxdspError(f"{name} has a key already. To replace it, first delete {listed} and {home}.")
    _write_certificate(home / HUB_PUBLIC, read_key(folder / HUB_PUBLIC, "public"))
    _make_client(folder, name, home)
    return home
