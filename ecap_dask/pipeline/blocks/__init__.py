"""A genome with more signals than one model holds, fitted in blocks. Read fit.py first."""
