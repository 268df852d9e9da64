"""The files that stochprog stores: read up to a limit, and written so that a crash leaves the old one whole."""

import contextlib
import os
import uuid
from pathlib import Path

from stochprog.errors import InputError

MOST_BYTES = 2**30


def read_stored(path: str | os.PathLike[str]) -> bytes:
    chunks: list[bytes] = []
    try:
        with Path(path).open("rb") as stream:
            size, read = os.fstat(stream.fileno()).st_size, 0  # a pipe has no size, so count as well
            while max(size, read) <= MOST_BYTES:
                if not (chunk := stream.read(2**20)):
                    return b"".join(chunks)
                chunks.append(chunk)
                read += len(chunk)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}", path) from error
    raise InputError(f"holds more than the limit of {MOST_BYTES:,} bytes", path)


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    data = content.encode() if isinstance(content, str) else content
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        if Path(path).exists() and not Path(path).is_file():
            Path(path).write_bytes(data)  # a pipe or a device must not be replaced
            return
        with scratch.open("wb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", path) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
