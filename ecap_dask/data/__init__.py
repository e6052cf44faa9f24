"""From users' files and objects to a ``Dataset``.

``io`` turns a location into lines and tables, ``formats`` reads X from them as a ``Matrix``, and ``load``
matches the tables of ``samples`` to it. Those tables are read first, since their ids tell which way round X
is. ``variants`` has what is known of X's columns, and ``gwas`` summary statistics and their LD.
"""
