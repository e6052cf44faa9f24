"""The weighted set of models, and what follows from it: probabilities, sets and averages."""
