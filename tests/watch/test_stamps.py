from hypothesis import given
from hypothesis import strategies as st

from ingestd.watch import stamps
from ingestd.watch.finder import is_under
from ingestd.watch.stamps import Stamps

paths = st.lists(st.sampled_from(["a", "ab", "é", "\udcff"]), min_size=1, max_size=3).map("/".join)
entries = st.lists(st.tuples(paths, st.none() | st.integers(-(2**63), 2**63 - 1)))


@given(entries, entries, st.lists(paths), st.sets(paths | st.just("."), min_size=1))
def test_it_answers_as_a_dict_does(first, others, removed, below):
    packed, plain = Stamps(first), dict(first)
    for path in removed:
        assert packed.get(path, "absent") == plain.get(path, "absent")
        if path in plain:
            del packed[path], plain[path]
        for number in range(stamps._MOST_OPEN):  # which packs all that is open
            packed.in_folder(str(number))
    assert (dict(packed), len(packed), bool(packed)) == (plain, len(plain), bool(plain))
    lacking = {path for path in plain.keys() - dict(others) if is_under(path.rpartition("/")[0], below)}
    assert packed.lacking_in(Stamps(others), below) == lacking
