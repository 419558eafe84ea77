import pytest

from tests.support import surface


@pytest.mark.slow
def test_all_that_was_released_still_holds_and_all_that_is_new_is_recorded():
    facts, recorded = surface.facts(), surface.recorded()
    assert sorted(recorded - facts) == [], "a program or a stored file relies on these; put them back"
    assert sorted(facts - recorded) == [], "record these: see tests/released/README.md"
