"""Marginal likelihoods by Laplace's approximation, for any likelihood that is concave in a linear predictor.

likelihood.py says what such a likelihood must supply. null.py fits the covariates, solver.py one model beside
them, and score.py a batch of models.
"""
