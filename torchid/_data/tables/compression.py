"""A file's bytes, unpacked as they are read, within a limit."""

import io
import lzma
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

_ALWAYS_ALLOWED = 1 << 29
_MOST_GROWTH = 200


# For each extension, the codec and how its content starts.
_CODECS = {
    ".gz": ("gzip", rb"\x1f\x8b"),
    ".bz2": ("bz2", rb"BZh[1-9](1AY&SY|\x17rE8P)"),
    ".xz": ("xz", rb"\xfd7zXZ\x00"),
    ".zst": ("zstd", rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),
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
        self.path = path
        self.stream = stream
        self.size = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = int(self.stream.readinto(buffer))
        except (OSError, EOFError, lzma.LZMAError) as error:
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
        codecs = [codec for codec, start in _CODECS.values() if re.match(start, head)]
        if not codecs:
            yield file
            return
    with _open_packed(path, codecs[0], "rb") as stream:
        yield io.BufferedReader(_Unpacking(path, stream), 1 << 18)


def create(temporary: Path, final: Path) -> Any:
    """A binary stream to ``temporary``, compressed as the name ``final`` says."""
    for suffix, (codec, _) in _CODECS.items():
        if is_packed(final) and final.suffix.lower().startswith(suffix):
            return _open_packed(temporary, codec, "wb")
    return temporary.open("wb")


def _open_packed(path: Path, codec: str, mode: str) -> Any:
    import pyarrow

    if codec == "xz":  # Arrow lacks it.
        return lzma.open(path, mode)
    if mode == "rb":
        return pyarrow.input_stream(str(path), compression=codec)
    return pyarrow.output_stream(str(path), compression=codec)
