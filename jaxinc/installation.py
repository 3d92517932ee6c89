"""Which code this process runs, so that a Dask worker can be compared with its client."""

import hashlib
from pathlib import Path

PACKAGE = Path(__file__).parent


def source_digest() -> str:
    """A hash of jaxinc's source as it is on disk now, whatever its folder and line endings."""
    sources = sorted(
        (path.relative_to(PACKAGE).as_posix(), path.read_bytes().replace(b"\r\n", b"\n"))
        for path in PACKAGE.rglob("[!.]*.py")
    )
    return hashlib.sha256(repr(sources).encode()).hexdigest()


# Python keeps the modules that it has imported, whatever then becomes of their files.
IMPORTED = source_digest()
