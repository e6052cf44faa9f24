"""A fit or a scan as a job array: plan it, run its parts anywhere in any order, and merge them."""
