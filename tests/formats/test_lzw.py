import imagecodecs
import numpy as np
import pytest

from ingestd.formats.lsm.lzw import Restart, pieces


def packed(*codes):
    bits = "".join(f"{code:09b}" for code in codes)
    return int(bits + "0" * (-len(bits) % 8), 2).to_bytes(-(-len(bits) // 8))


def pieces_of(stored, size=10**9, mark=Restart()):  # noqa: B008
    return list(pieces(lambda at, count: stored[at : at + count], len(stored), mark, size))


def decoded(*arguments, **options):
    return b"".join(data for _, data in pieces_of(*arguments, **options))


@pytest.mark.parametrize("values", [1, 2, 70, 256])
def test_all_of_a_real_strip_is_decoded_and_nothing_after_it(values):
    for size in (*range(1, 6000, 37), *range(23_000, 48_000, 499), 1_000_000):
        data = np.random.default_rng(size).integers(0, values, size, "uint8").tobytes()
        stored = bytes(imagecodecs.lzw_encode(data))
        assert decoded(stored) == decoded(stored + b"\xff" * 9) == data


def test_a_strip_with_no_end_code_keeps_its_last_value():
    for count in range(1, 200):
        assert list(decoded(packed(256, *range(255, 255 - count, -1)))) == list(range(255, 255 - count, -1))


def test_decoding_can_start_at_any_mark():
    data = np.random.default_rng(0).integers(0, 70, 400_000, "uint8").tobytes()
    stored = bytes(imagecodecs.lzw_encode(data))
    marks = [mark for mark, _ in pieces_of(stored)]
    assert len(marks) > 10
    assert all(decoded(stored, mark=mark) == data[mark.decoded :] for mark in marks)


@pytest.mark.parametrize(
    ("codes", "data"),
    [((256, 7, 258, 9, 9), [7, 7, 7, 9, 9]), ((256, 7, 259, 9, 9), [7]), ((256, 258, 9), []), ((7, 7), [])],
)
def test_it_ends_before_a_code_that_is_not_in_the_table_yet(codes, data):
    assert list(decoded(packed(*codes))) == data


def test_a_blank_strip_comes_in_small_pieces():
    sizes = [len(data) for _, data in pieces_of(bytes(imagecodecs.lzw_encode(bytes(50_000_000))))]
    assert sum(sizes) == 50_000_000 and max(sizes) <= 8 << 20


def test_a_writer_may_clear_its_table_early_and_twice():
    assert decoded(packed(256, 256, 7, 256, 256, 8, 9, 256, 257)) == bytes([7, 8, 9])
    assert decoded(packed(*[256, *range(250)] * 200)) == bytes(range(250)) * 200
