"""Genotype formats, each read as counts of alleles by the one rule of ``variants``."""
