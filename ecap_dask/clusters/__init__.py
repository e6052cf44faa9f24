"""Batch queues, elastic workers and TLS."""
