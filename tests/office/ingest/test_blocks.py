"""A large file is read a block at a time."""

import numpy as np
import polars as pl
import pytest

from kerbcast_tools.ingest.apply import time_column
from kerbcast_tools.ingest.open import sources


def test_numbers_stand_for_their_values_however_often_slots_collide(monkeypatch):
    monkeypatch.setattr(time_column, "_SLOTS", 64)
    numbering, known = time_column.Distinct(), []
    for seed in range(5):
        cells = [str(value) if value else None for value in np.random.default_rng(seed).integers(40, size=300)]
        numbers, new = numbering.number(pl.DataFrame({"cell": cells}))
        known += new["cell"].to_list()
        assert [known[number] for number in numbers] == cells
    assert len(known) == 40


@pytest.mark.parametrize("block_bytes", [97, 1000])
def test_the_size_of_a_block_changes_nothing(ingest, monkeypatch, block_bytes):
    stamps = [f"{day}/01/2025 {hour}:00" for day in range(9, 15) for hour in range(24)]
    lines = ["time;station;speed\r", *(f'{t};"{s}\nx";{i},5\r' for s in "AÖ" for i, t in enumerate(stamps))]
    whole = ingest(lines)
    monkeypatch.setattr(sources, "BLOCK_BYTES", block_bytes)
    assert ingest(lines) == whole and len(whole[0]) == 2 * len(stamps)
