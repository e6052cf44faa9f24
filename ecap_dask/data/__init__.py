"""From users' files and objects to a ``Dataset``.

X passes through these once, in order: ``detect`` names a file's format, ``read`` calls its reader and joins
several inputs, ``inputs`` holds the ``Matrix`` in memory or in a store, and ``load`` matches tables of
``samples`` to it. The tables are read first, since their ids tell which way round X is.
"""
