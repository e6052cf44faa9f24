"""Variants and other features: their chromosomes, alleles, positions and prior weights."""
