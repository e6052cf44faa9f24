"""Summary statistics and their LD: ``open_statistics`` and ``open_ld``, then ``find_loci``, ``make_locus``.

Statistics may lack positions, so call ``statistics.locate(source)`` before ``within``. ``find_loci`` does.
"""
