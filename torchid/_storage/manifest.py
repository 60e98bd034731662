"""An embedding store's manifest, and telling a stored matrix from a data file, without torch."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from .. import __version__
from .files import atomic_file

MANIFEST = "manifest.json"
_FORMAT = "torchid-embeddings"
# Version 2 names shared text by its checksums, where version 1 spelled it out.
_VERSIONS = (1, 2)
_REPAIR = "Restore it, or run the embedding call again with repair=True: other shards are kept."
_SUFFIXES = (".npy", ".safetensors", ".npz")
_OPENING = b'{\n "data_fingerprint"'


@dataclass
class Manifest:
    model: dict[str, Any]
    settings: dict[str, Any]
    data_fingerprint: str
    rows: int
    shard_size: int
    probe: list[float]
    # For each finished shard's file name, its size in bytes and its SHA-256.
    shards: dict[str, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        path = folder / MANIFEST
        try:
            fields = json.loads(path.read_bytes())
            if fields.pop("format") != _FORMAT:
                raise KeyError("format")
            version = fields.pop("version")
            if version in _VERSIONS:
                fields.pop("needs", None)
                manifest = cls(**fields)
                if manifest.rows < 1 or manifest.shard_size < 1:
                    raise ValueError("no rows")
                return manifest
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise ValueError(
                f"{path} is cut off or damaged, or is not an embedding store's ({error!r}). "
                "Restore it, embed into a new folder, or move it away to read the plain shards."
            ) from error
        raise too_new(path, version, fields)

    def write(self, folder: Path) -> None:
        with atomic_file(folder / MANIFEST) as temporary:
            fields = {"format": _FORMAT, "version": 1} | asdict(self)
            if "checksums" in self.settings.get("shared_text", ()):
                fields |= {"version": 2, "needs": "0.3.0"}
            temporary.write_text(
                json.dumps(fields, indent=1, sort_keys=True) + "\n", encoding="utf-8"
            )

    @property
    def names(self) -> list[str]:
        count = math.ceil(self.rows / self.shard_size)
        return [f"shard-{number:06d}.safetensors" for number in range(count)]

    @property
    def is_finished(self) -> bool:
        return len(self.shards) == len(self.names)

    def damage(self, folder: Path, name: str) -> str | None:
        """What is wrong with a finished shard, as far as its size tells."""
        path = folder / name
        expected = self.shards[name]["bytes"]
        if not path.is_file():
            return "is missing"
        size = path.stat().st_size
        if size != expected:
            return f"is truncated or altered: it has {size} bytes in place of {expected}"
        return None

    def finished_files(self, folder: Path) -> list[Path]:
        for name in self.names:
            if name not in self.shards:
                raise ValueError(
                    f"{folder} is unfinished: it has {len(self.shards)} of {len(self.names)} "
                    "shards. Run the same embedding call again to finish it."
                )
            damage = self.damage(folder, name)
            if damage:
                raise damaged(folder / name, damage)
        return [folder / name for name in self.names]


def too_new(path: object, version: object, fields: Mapping[str, Any]) -> ValueError:
    """A format that earlier releases cannot read names, under "needs", the first one that can."""
    release = f"later than {__version__}"
    if fields.get("needs"):
        release = f"{str(fields['needs'])[:20]} or later"
    return ValueError(
        f"{path} has format version {version}, which torch-interpolative {__version__} cannot "
        f"read. Upgrade to a release {release}."
    )


def damaged(path: Path, damage: str) -> ValueError:
    return ValueError(f"The shard {path} {damage}. {_REPAIR}")


def holds_matrix(source: Any) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    if not os.path.isdir(path := Path(source).expanduser()):
        return path.suffix.lower() in _SUFFIXES
    if (manifest := path / "manifest.json").is_file():
        content = manifest.read_bytes()
        # A store's own may be cut off before its name.
        if b"torchid" in content or _OPENING.startswith(content[: len(_OPENING)]):
            return True
    return any(file.suffix.lower() in _SUFFIXES[:2] for file in path.rglob("*.*[yYsS]"))
