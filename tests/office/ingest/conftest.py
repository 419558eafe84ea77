import polars as pl
import pytest

from tests.support.command import kerbcast


@pytest.fixture
def ingest(tmp_path):
    """Reads lines as a file. Gives the rows as (UTC time, station, variable, value), and what was said."""

    def read(lines, *flags, zone="UTC", code=0, encoding="utf-8"):
        (tmp_path / "site.csv").write_text("\n".join(lines) + "\n", encoding)
        done = kerbcast("ingest", tmp_path / "site.csv", "--timezone", zone, *flags)
        assert done.code == code, done.err
        rows = pl.read_csv(done.out.encode(), infer_schema=False).rows() if done.out else []
        return [(time[:16], station, variable, float(value)) for time, station, variable, value in rows], done.err

    return read
