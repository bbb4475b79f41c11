"""What storage and transfers do to the bytes of one file. Each function says what it did."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.support.reading import patch

BLOCK = 4096
HOLE_SIZES = [BLOCK << doublings for doublings in range(9)]
# There was signal if this share of the lost pixel bytes was not zero. Zeros over zeros are no damage.
SIGNAL = 0.01
LEFTOVERS = (
    ".{}.Xk3f9Q",
    "{}.part",
    "{}.filepart",
    ".rsync-partial/{}",
    ".~tmp~/{}",
    ".syncthing.{}.tmp",
    "~syncthing~{}.tmp",
    ".{}.~1c87f3a",
    "{}.5d3a91c0.partial",
)
_DECODERS = (sys.executable, Path(__file__).with_name("decoders.py"))


def _end_of_pixels(victim):
    return max(at + size for at, size in victim.pixels)


def cut(case, victim):
    """Always into the pixels, if only by a byte: a file may lose trailing padding and be whole."""
    end = _end_of_pixels(victim)
    size = case.in_turn((case.between(min(victim.pixels)[0], end - 1), end - 1, (end - 1) // BLOCK * BLOCK))
    os.truncate(victim.path, size)
    return f"{victim.path.name} cut at {size}"


def _zero_one_of(case, victim, spans):
    """Zeros any of the spans that starts in the pixels and holds signal. None if there is no such span."""
    data = np.fromfile(victim.path, "uint8")
    is_pixel = np.zeros(len(data), bool)
    for at, size in victim.pixels:
        is_pixel[at : at + size] = True
    for choice in case.random.permutation(len(spans)):
        start, end = spans[choice]
        if is_pixel[start] and (signal := np.mean(data[start:end][is_pixel[start:end]] != 0)) >= SIGNAL:
            patch(victim.path, start, bytes(end - start))
            return f"{end - start} zeros at {start} of {victim.path.name}, where {signal:.0%} was not zero"
    return None


def hole(case, victim):
    """Of any size in HOLE_SIZES for which the file has room."""
    for size in case.random.permutation(HOLE_SIZES).tolist():
        starts = range(0, _end_of_pixels(victim) - size, BLOCK)
        if done := _zero_one_of(case, victim, [(start, start + size) for start in starts]):
            return done
    raise AssertionError(f"{victim.path} has no signal")


def zero_tail(case, victim, aligned):
    size = victim.path.stat().st_size
    starts = range(0 if aligned else case.between(1, BLOCK - 1), size - BLOCK, BLOCK)
    done = _zero_one_of(case, victim, [(start, size) for start in starts])
    assert done, f"{victim.path} has no signal"
    return done


def _decodes(decoder, path, at, size):
    ran = subprocess.run([*_DECODERS, decoder, path, str(at), str(size)], capture_output=True, text=True)
    assert ran.returncode <= 0, ran.stderr  # below zero it has crashed, which is no decoding either
    return ran.stdout.strip() == "decoded"


def garble(case, victim, decoder):
    """Puts noise with no zeros into one chunk, at new places until the decoder refuses it."""
    whole = victim.path.read_bytes()
    at, size = case.any_of(victim.pixels)
    assert _decodes(decoder, victim.path, at, size)
    for attempt in range(30):
        # Literal bytes decode whatever they are, so later attempts move towards the chunk's tables.
        start = at + case.between(0, (size - 64) >> 2 * attempt)
        patch(victim.path, start, case.random.integers(1, 256, 64, "uint8").tobytes())
        if not _decodes(decoder, victim.path, at, size):
            return f"64 bytes of noise at {start} of {victim.path.name}"
        victim.path.write_bytes(whole)
    raise AssertionError(f"{victim.path} always decodes")


def add_leftover(case, path):
    """The first part of the file, under the name that some tool gives to what it is still copying."""
    leftover, data = path.parent / case.in_turn(LEFTOVERS).format(path.name), path.read_bytes()
    leftover.parent.mkdir(exist_ok=True)
    leftover.write_bytes(data[: case.between(len(data) // 10, len(data) * 9 // 10)])
    return str(leftover.relative_to(path.parent))


def abandon(case, path):
    done = add_leftover(case, path)
    path.unlink()
    return done
