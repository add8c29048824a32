"""Pixels as a PNG file.

Pillow, which Matplotlib uses, tries several filters on every row. Plots are mostly flat colour and
compress as well with none, in a fifth of the time.
"""

from __future__ import annotations

import struct
import zlib

import numpy as np

LEVEL = 3  # zlib's last fast level: the next takes twice as long, to save a sixth of the size
INCHES_PER_METRE = 1 / 0.0254


def png_file(rgba: memoryview, dpi: float) -> bytes:
    """An opaque image, given as rows of RGBA pixels, as 8-bit RGB."""
    pixels = np.asarray(rgba)
    height, width, _ = pixels.shape
    rows = np.zeros((height, 1 + 3 * width), np.uint8)  # each starts with 0, for no filter
    for channel in range(3):
        rows[:, 1 + channel :: 3] = pixels[:, :, channel]
    per_metre = round(dpi * INCHES_PER_METRE)
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0),
        b"pHYs" + struct.pack(">IIB", per_metre, per_metre, 1),
        b"IDAT" + zlib.compress(rows.data, LEVEL),
        b"IEND",
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )
