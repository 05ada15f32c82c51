"""Whatever happens to a journal's bytes, it gives back a block as it was written or not at all."""

import tempfile
from pathlib import Path

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble.storage.journal import MARK, Journal

SALT = 7
# The mark within a block's numbers must not be taken for the start of an entry.
RECORDS = {
    f"{k}:{k + 1}": {"x": np.arange(k, 4.0 * k).reshape(k, 3), "n": np.frombuffer(MARK * k, "<i8")}
    for k in range(6)
}


def check(damage):
    """`damage` changes the bytes, and says which of the old ones it touched."""
    with tempfile.TemporaryDirectory() as name:
        folder, ends = Path(name), [0]
        journal, file = Journal(folder, SALT), folder / "blocks-00000001"
        for key, record in RECORDS.items():
            journal.append(key, record, machine=key)
            ends.append(file.stat().st_size)
        journal.close()
        content, start, stop = damage(file.read_bytes())
        file.write_bytes(content)

        journal = Journal(folder, SALT)
        assert set(journal.keys()) <= set(RECORDS)
        for k, (key, record) in enumerate(RECORDS.items()):
            if journal.read(key) is None:
                assert ends[k] < stop and start < ends[k + 1], "an untouched entry is lost"
                journal.append(key, record, machine=key)
        journal.close()

        journal = Journal(folder, SALT)
        for key, record in RECORDS.items():
            header, found = journal.read(key)
            assert header["machine"] == key
            np.testing.assert_equal(found, record)


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.integers(0, 2000), st.binary(max_size=40) | st.just(MARK + b"\xff" * 16))
def test_bytes_cut_out_or_put_in_cost_only_the_entries_that_they_touch(place, length, inserted):
    def damage(content):
        at = place % len(content)
        return content[:at] + inserted + content[at + length :], at, at + length

    check(damage)


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.integers(1, 255))
def test_a_changed_byte_costs_one_entry(place, flips):
    def damage(content):
        at = place % len(content)
        return content[:at] + bytes([content[at] ^ flips]) + content[at + 1 :], at, at + 1

    check(damage)
