"""The whole system on one machine: synthetic stations, an embedded broker and a real runtime."""
