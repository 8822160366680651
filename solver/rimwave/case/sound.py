"""A signal from a WAV file."""

import io
import struct
import warnings
from pathlib import Path

import numpy as np

from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError
from rimwave.support.sheets import MAX_BINARY_BYTES, read_limited

_UNKNOWN_SIZE = 0x7FFF0000  # or more, or 0: what a writer puts that cannot go back, as in a pipe


def read_sound(path: Path, channel: int | None) -> tuple[list[Floats], Floats]:
    from scipy.io import wavfile

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            rate, samples = wavfile.read(io.BytesIO(_bare(read_limited(path, MAX_BINARY_BYTES))))
    except (ValueError, TypeError, EOFError, struct.error, Warning) as error:
        raise InputError(f"cannot read {path} ({error}). Save it as a PCM or float WAV.") from None
    channels = samples[:, None] if samples.ndim == 1 else samples
    count, is_mono = channels.shape[1], (channels == channels[:, :1]).all()
    if (channel or 1) > count or not (is_mono or channel):
        raise InputError(f"{path} has {count} channel(s). Choose one, as in channel = 1.")
    values = channels[:, (channel or 1) - 1].astype(float)
    if samples.dtype.kind != "f":
        full_scale = 2.0 ** (8 * samples.dtype.itemsize - 1)
        values = values / full_scale - (samples.dtype.kind == "u")
    return [np.arange(len(values)) / rate], values


def _bare(content: bytes) -> bytes:
    """The format and the samples alone, checked and with their true sizes."""
    if content[:4] not in (b"RIFF", b"RIFX", b"RF64") or content[8:12] != b"WAVE":
        raise ValueError("it does not begin as a WAV file does")
    order = ">" if content.startswith(b"RIFX") else "<"
    chunks = _chunks(content, order)
    if not {b"fmt ", b"data"} <= chunks.keys():
        raise ValueError("it lacks its format or its samples")
    form, samples = chunks[b"fmt "], chunks[b"data"]
    channels, rate, _, frame = struct.unpack_from(f"{order}HIIH", form, 2)
    if not (channels and rate and frame) or frame % channels:
        raise ValueError(f"its header gives {channels} channels of {frame} bytes at {rate} Hz")

    def chunk(name: bytes, body: bytes) -> bytes:
        return name + struct.pack(f"{order}I", len(body)) + body + b"\0" * (len(body) % 2)

    body = chunk(b"fmt ", form) + chunk(b"data", samples[: len(samples) // frame * frame])
    return chunk(b"RIFX" if order == ">" else b"RIFF", b"WAVE" + body)


def _chunks(content: bytes, order: str) -> dict[bytes, bytes]:
    chunks, start = dict[bytes, bytes](), 20
    is_finished = struct.unpack_from(f"{order}I", content, 4)[0] == len(content) - 8
    while start <= len(content) and not {b"fmt ", b"data"} <= chunks.keys():
        name, size = struct.unpack_from(f"{order}4sI", content, start - 8)
        if name == b"data" and b"ds64" in chunks:  # RF64 keeps the size there
            size = struct.unpack_from("<Q", chunks[b"ds64"], 8)[0]
        if name == b"data" and (size >= _UNKNOWN_SIZE or not (size or is_finished)):
            size = len(content) - start
        if start + size > len(content):
            raise ValueError("it is cut short")
        chunks[name], start = content[start : start + size], start + size + size % 2 + 8
    return chunks
