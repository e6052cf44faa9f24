"""Variants, their alleles and their files, whatever the format."""
