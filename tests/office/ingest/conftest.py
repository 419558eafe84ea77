import polars as pl
import pytest

from tests.support.command import kerbcast, through_its_layout


@pytest.fixture
def ingest(tmp_path):
    """Reads lines as a file. Gives the rows as (UTC time, station, variable, value), and what was said.

    Whatever is read is read again through the layout that is shown for it.
    """

    def read(lines, *flags, zone="UTC", code=0, encoding="utf-8"):
        (tmp_path / "site.csv").write_text("\n".join(lines) + "\n", encoding)
        done = kerbcast("ingest", tmp_path / "site.csv", "--timezone", zone, *flags)
        assert done.code == code, done.err
        if code == 0 and "--layout" not in flags:
            assert through_its_layout(tmp_path / "site.csv", "--timezone", zone, *flags) == done.out
        rows = pl.read_csv(done.out.encode(), infer_schema=False).rows() if done.out else []
        return [(time[:16], station, variable, float(value)) for time, station, variable, value in rows], done.err

    return read
