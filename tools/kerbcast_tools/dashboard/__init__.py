"""``kerbcast dashboard``: a live page, a history and metrics, from what boxes publish.

``collector`` takes messages from the broker, ``incoming`` checks them, ``board`` holds the latest of each box and
series, ``incidents`` follows each incident, and ``archive`` keeps the rest in SQLite. ``conditions`` judges each road.
``web`` serves the views that ``traffic``, ``routes``, ``incident_views``, ``fleet``, ``history``, ``feeds`` and
``metrics`` make, to whoever ``server`` lets in. ``alerts`` decides what to tell people, and ``alert_targets`` sends it.
"""
