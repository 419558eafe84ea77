"""A route: one more series, whose readings are made from its stations' forecast messages.

    messages ─► report ─► corridor ─► a row of readings ─► picture ─► incidents, queues
                                                              │
                                                              └─► one travel time ─► an ordinary series ─► trips, sign

``road.py`` joins these. The picture is drawn with the help of ``halts.py``, which tells a standstill from a failed
detector, of ``usual.py``, which knows the road's ordinary days, and of ``agreement.py``, in which stations check each
other.
"""
