"""A kinship that the user gives: reading it, checking it and matching it to the samples."""
