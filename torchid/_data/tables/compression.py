"""A file's bytes, unpacked as they are read, within a limit."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

_ALWAYS_ALLOWED = 1 << 29
_MOST_GROWTH = 200


def _open_zstd(path: Path, mode: str) -> Any:
    import pyarrow

    stream = pyarrow.input_stream if mode == "rb" else pyarrow.output_stream
    return stream(str(path), compression="zstd")


_CODECS: dict[str, tuple[bytes, Callable[[Path, str], Any]]] = {
    ".gz": (rb"\x1f\x8b", gzip.open),
    ".bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    ".xz": (rb"\xfd7zXZ\x00", lzma.open),
    ".zst": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _open_zstd),
}
SUFFIXES = (*_CODECS, ".zstd", ".gzip")


def format_suffix(path: Path) -> str:
    """The extension that names the format: .jsonl, of rows.JSONL.gz."""
    return Path(path.stem if is_packed(path) else path).suffix.lower()


def is_packed(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def check_unpacked_size(path: Path, size: int) -> None:
    limit = max(_ALWAYS_ALLOWED, _MOST_GROWTH * path.stat().st_size)
    limit = int(os.environ.get("TORCHID_MAX_UNPACKED_BYTES", limit))
    if size > limit:
        raise ValueError(
            f"{path} unpacks to more than the limit of {limit:,} decompressed bytes. "
            "If you trust it, set TORCHID_MAX_UNPACKED_BYTES higher."
        )


class _Unpacking(io.RawIOBase):
    def __init__(self, path: Path, stream: Any) -> None:
        self.path, self.stream, self.size = path, stream, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = int(self.stream.readinto(buffer))
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(
                f"{self.path} is damaged or cut short ({error}). Copy or compress it again."
            ) from None
        self.size += count
        check_unpacked_size(self.path, self.size)
        return count


@contextmanager
def open_bytes(path: Path) -> Iterator[BinaryIO]:
    """The content decides, not the name: browsers unpack a download and keep its .gz."""
    with path.open("rb") as file:
        head = file.peek(10)
        opener = next((o for magic, o in _CODECS.values() if re.match(magic, head)), None)
        if opener is None:
            yield file
            return
    with opener(path, "rb") as stream:
        yield io.BufferedReader(_Unpacking(path, stream), 1 << 18)


def create(temporary: Path, final: Path) -> Any:
    """A binary stream to ``temporary``, compressed as the name ``final`` says."""
    for suffix, (_, opener) in _CODECS.items():
        if is_packed(final) and final.suffix.lower().startswith(suffix):
            return opener(temporary, "wb")
    return temporary.open("wb")
