"""Images in every mode that Pillow opens: as a viewer shows them, and by their own pixels."""

import base64
import hashlib
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._optional import require

# The largest value of each usual depth: floats, and 8, 12 and 16 bits.
_WHITES = (1, 255, 4095, 65535)
_OPAQUE = 255
_NEARLY_WHITE = 200


def as_file(source: Any) -> Any:
    """Of a path, a file's bytes or a data address. Nothing is fetched from a network."""
    if isinstance(source, str) and source.startswith("data:"):
        source = base64.b64decode(source.partition(",")[2])
    if isinstance(source, str):
        raise ValueError(f"{source[:60]!r} is an address, and none is fetched. Give a file's path.")
    if isinstance(source, bytes):
        return io.BytesIO(source)
    return source


def is_encoded(source: Any) -> bool:
    """Whether Pillow has or can open it, unlike an array of pixels."""
    return hasattr(source, "getbands") or isinstance(source, str | bytes | os.PathLike)


@contextmanager
def opened(source: Any) -> Iterator[Any]:
    pillow = require("PIL.Image", "Images", "pillow")
    try:
        if hasattr(source, "getbands"):
            yield source
        else:
            with pillow.open(as_file(source)) as image:
                yield image
    except (OSError, SyntaxError, pillow.DecompressionBombError) as error:
        raise ValueError(f"its image cannot be read ({error}). Replace or remove it.") from None


def as_shown(image: Any) -> Any:
    """Upright, in 8-bit RGB, and on a ground that shows it."""
    pillow = require("PIL.Image", "Images", "pillow")
    image = require("PIL.ImageOps", "Images", "pillow").exif_transpose(image)
    if _is_deep(image):
        return pillow.fromarray(_in_8_bits(np.asarray(image, np.float64))).convert("RGB")
    if not _is_see_through(image):
        return _as_rgba(image).convert("RGB")
    image = _as_rgba(image)
    pixels = np.asarray(image)
    opacity = pixels[..., 3]
    is_light = opacity.any() and np.average(pixels[..., :3].min(2), weights=opacity) > _NEARLY_WHITE
    ground = pillow.new("RGBA", image.size, "black" if is_light else "white")
    return pillow.alpha_composite(ground, image).convert("RGB")


def digest_of_pixels(image: Any) -> bytes:
    """Equal only for images with the same pixels in every frame, whatever their files' formats."""
    frames = require("PIL.ImageSequence", "Images", "pillow").Iterator
    upright = require("PIL.ImageOps", "Images", "pillow").exif_transpose
    digest = hashlib.blake2b(digest_size=16)
    shown = image.tell()
    for frame in map(upright, frames(image)):
        if not (_is_deep(frame) or frame.mode in ("CMYK", "LAB", "HSV", "YCbCr")):
            frame = _as_rgba(frame)
        digest.update(repr((frame.mode, frame.size)).encode() + frame.tobytes())
    image.seek(shown)
    return digest.digest()


def has_more_than_rgb(image: Any) -> bool:
    """Whether a plain conversion to RGB would lose what a viewer shows."""
    return _is_deep(image) or _is_see_through(image)


def _is_deep(image: Any) -> bool:
    return bool(image.mode.startswith(("I", "F")))


def _is_see_through(image: Any) -> bool:
    has_alpha = image.mode[-1] in "Aa" or "transparency" in image.info
    if image.mode == "P" and image.palette is not None:
        has_alpha = has_alpha or image.palette.mode.endswith("A")
    return bool(has_alpha and _as_rgba(image).getextrema()[3][0] < _OPAQUE)


def _as_rgba(image: Any) -> Any:
    """Pillow reaches RGBA from some modes only by way of another."""
    between = {"La": "LA", "LAB": "RGB", "HSV": "RGB", "YCbCr": "RGB"}
    if image.mode in between:
        image = image.convert(between[image.mode])
    return image.convert("RGBA")


def _in_8_bits(values: np.ndarray) -> np.ndarray:
    values = np.nan_to_num(values, posinf=0, neginf=0)
    values = values - min(values.min(), 0)
    white = next((each for each in _WHITES if values.max() <= each), values.max())
    return np.round(values * (255 / white)).astype(np.uint8)
