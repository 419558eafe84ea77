"""Talking to brokers: one connection to each, the queue of what arrived, and the sender of the outbox."""
