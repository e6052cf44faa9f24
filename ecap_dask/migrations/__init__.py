"""What lets data that an earlier release stored open today. Imports nothing heavy.

Stores and checkpoints still have their first format, and need nothing.
"""
