"""What tells one installation's code from another's."""

import hashlib
from functools import cache
from pathlib import Path

import rxdsp


@cache
def code_digest() -> str:
    """Of the package's source, whatever its line ends. Checkouts of one version number differ in it."""
    package, digest = Path(rxdsp.__file__).parent, hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        digest.update(name.encode() + b"\0" + (package / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]
