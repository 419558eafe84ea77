"""A route: one more series, whose readings are made from its stations' forecast messages.

    messages ─► report ─► corridor ─► a row of readings ─► picture ─► incidents, queues
                                                              │
                                                              └─► one travel time ─► an ordinary series ─► trips, sign

``road.py`` joins these. The picture is drawn with the help of four files. ``speeds.py`` says which speeds to believe,
``halts.py`` tells a standstill from a failed detector, ``usual.py`` knows the road's ordinary days, and in
``view.py`` stations check each other.
"""
