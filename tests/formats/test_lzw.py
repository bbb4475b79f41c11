import imagecodecs
import numpy as np
import pytest

from ingestd.formats.lsm.lzw import sound_length


def packed(*codes):
    bits = "".join(f"{code:09b}" for code in codes)
    return int(bits + "0" * (-len(bits) % 8), 2).to_bytes(-(-len(bits) // 8))


@pytest.mark.parametrize("values", [2, 70, 256])
def test_all_of_a_real_strip_is_sound_and_nothing_after_it(values):
    for size in (*range(1, 6000, 37), 300_000):
        data = np.random.default_rng(size).integers(0, values, size, "uint8").tobytes()
        stored = bytes(imagecodecs.lzw_encode(data))
        assert imagecodecs.lzw_decode(stored[: sound_length(stored + b"\xff" * 9)], out=size) == data


@pytest.mark.parametrize(
    ("codes", "length"), [((256, 7, 258, 9, 9), 6), ((256, 7, 259, 9, 9), 3), ((256, 258, 9), 2), ((7, 7), 0)]
)
def test_it_ends_before_a_code_that_is_not_in_the_table_yet(codes, length):
    assert sound_length(packed(*codes)) == length
