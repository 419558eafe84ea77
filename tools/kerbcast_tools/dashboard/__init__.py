"""``kerbcast dashboard``: a live page, a history and metrics, from what boxes publish.

``collector`` takes messages from the broker, ``incoming`` checks them, ``board`` holds the latest of each box and
series, and ``archive`` keeps the rest in SQLite. ``conditions`` judges each road, in words. ``web`` serves the
views that ``traffic``, ``routes``, ``fleet``, ``history`` and ``metrics`` make, to whoever ``server`` lets in.
"""
