"""A route: one more series, whose readings are made from its stations' forecast messages.

messages ─► reports ─► Corridor ─► one travel time an interval ─► an ordinary series ─► trips, sign, queues
"""
