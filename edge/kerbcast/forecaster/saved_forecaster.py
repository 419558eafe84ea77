"""A forecaster as one file: its bundle, its snapshot and its reading log. See docs/formats.md."""

import numpy as np

from kerbcast.bundle import Bundle, archive, read_bundle
from kerbcast.bundle.part import Part, Parts
from kerbcast.errors import BundleError
from kerbcast.forecaster import snapshot
from kerbcast.forecaster.detector.reading_log import ROW, UNIT_CODES, ReadingLog
from kerbcast.forecaster.series_forecaster import SeriesForecaster

FORMAT, VERSION = "kerbcast forecaster", 1
MAX_BYTES = archive.MAX_UNPACKED_BYTES  # a year's log of one-minute readings is 11 MB


def pack(bundle: Bundle, forecaster: SeriesForecaster, is_compressed: bool) -> bytes:
    """``forecaster`` runs this bundle."""
    contents = {"bundle": bundle.content, "snapshot": forecaster.snapshot(), "log": forecaster.log.rows().tobytes()}
    arrays = {name: np.frombuffer(content, np.uint8) for name, content in contents.items()}
    return archive.pack(FORMAT, VERSION, Parts(forecaster=Part({}, arrays)), is_compressed)


def unpack(content: bytes, name: str) -> tuple[Bundle, SeriesForecaster]:
    """Raises ``BundleError``, which begins with ``name``, if the content is damaged or too new."""
    try:
        part = archive.unpack(FORMAT, VERSION, content, MAX_BYTES)[0]["forecaster"]
        bundle_bytes, snapshot_bytes, log_bytes = (
            part.array(key, np.uint8, (range(MAX_BYTES),)).tobytes() for key in ("bundle", "snapshot", "log")
        )
        bundle = read_bundle(bundle_bytes, "its bundle")
        saved = snapshot.Snapshot.of(archive.unpack(snapshot.FORMAT, snapshot.VERSION, snapshot_bytes)[0])
        forecaster = SeriesForecaster(bundle)
        forecaster.restore(saved, _log_of(log_bytes))
    except BundleError as error:
        raise BundleError(f"{name}: {error}") from None
    except ValueError as error:
        raise BundleError(f"{name}: is malformed ({error})") from None
    return bundle, forecaster


def _log_of(content: bytes) -> ReadingLog:
    rows, log = np.frombuffer(content, ROW), ReadingLog()
    if (rows["unit"] >= len(UNIT_CODES)).any() or not rows["span_s"].all():
        raise ValueError("a reading of its log has no length, or an unknown unit")
    log.add_many(rows.tolist())
    return log
