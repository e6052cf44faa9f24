"""X as the model sees it: raw counts on a common scale, and gaps filled from correlated columns.

Each step is learnt from the training samples' X alone, and has a small recipe that serves new samples too.
"""
