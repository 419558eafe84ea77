"""``kerbcast dashboard``: a live page, a history and metrics, from what boxes publish.

``collector`` takes messages from the broker, ``incoming`` checks them, ``board`` holds the latest of each box and
series, and ``archive`` keeps the rest in SQLite. ``web`` serves the views that ``fleet``, ``chart`` and ``metrics``
make of those, to whoever ``access`` lets in.
"""
