"""Images and sounds, decoded. Nothing is fetched from a network."""

import math
import os
from typing import Any

import numpy as np

from .._data import images
from .._optional import require
from .examples import as_numbers


def load_image(source: Any) -> Any:
    """An RGB PIL image, from one, a path, a file's bytes, or pixels from 0 to 255."""
    pillow = require("PIL.Image", "Images", "pillow")
    if images.is_encoded(source):
        with images.opened(source) as image:
            return images.as_shown(image)
    pixels = as_numbers(source)
    if pixels is None or pixels.ndim not in (2, 3):
        raise ValueError(f"{source!r:.40} is not an image. Give a PIL image, a path or pixels.")
    if pixels.is_floating_point() and pixels.max() <= 1:
        pixels = pixels * 255
    if pixels.min() < 0 or pixels.max() > 255:
        raise ValueError("its pixels lie outside 0 to 255. Pass ready inputs as 'pixel_values'.")
    if (
        pixels.ndim == 3
        and len(pixels) in (1, 3, 4)
        and (pixels.shape[2] > 4 or pixels.shape[2] == 2)
    ):
        pixels = pixels.permute(1, 2, 0)
    if pixels.ndim == 3 and pixels.shape[2] not in (1, 3, 4):
        raise ValueError(f"an image of shape {tuple(pixels.shape)} has no 1, 3 or 4 channels.")
    return images.as_shown(pillow.fromarray(pixels.float().round().byte().squeeze(-1).numpy()))


def load_sound(source: Any, rate: int | None, wanted_rate: int) -> np.ndarray:
    """A mono float32 waveform. One with no ``rate`` is taken to have the wanted one."""
    if isinstance(source, str | bytes | os.PathLike):
        soundfile = require("soundfile", "Sound files")
        try:
            source, rate = soundfile.read(images.as_file(source), dtype="float32")
        except soundfile.SoundFileError as error:
            raise ValueError(f"its sound cannot be read ({error}). Replace or remove it.") from None
    samples = as_numbers(source)
    if samples is None or samples.ndim not in (1, 2) or not samples.numel():
        raise ValueError(f"{source!r:.40} is not a waveform. Give its samples, or a path.")
    if not samples.is_floating_point():
        samples = samples / 2 ** (31 if samples.long().abs().max() > 2**15 else 15)
    wave = samples.float().numpy()
    if wave.ndim == 2:
        wave = wave.mean(int(np.argmin(wave.shape)))
    if rate not in (None, wanted_rate):
        from scipy.signal import resample_poly

        common = math.gcd(rate or 1, wanted_rate)
        wave = resample_poly(wave, wanted_rate // common, (rate or 1) // common)
    return np.asarray(wave, dtype=np.float32)
