"""Several studies of different people under one model. Samples and summary statistics both come here."""
