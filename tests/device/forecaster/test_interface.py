import doctest

from kerbcast.forecaster import interface
from tests.support import series


def test_the_docstring_s_example_runs(tmp_path, monkeypatch):
    (tmp_path / "bundles").mkdir()
    (tmp_path / "bundles" / "S1.flow.kcb").write_bytes(series.bundle())
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(interface)
    assert result.attempted >= 5 and not result.failed
