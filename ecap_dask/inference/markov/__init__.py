"""Markov chains over models, for the part of the posterior that no record can list.

``conditional`` weighs the additions to a model, ``sweeps`` makes moves and estimates of those weights, and
``chain`` runs the sweeps. ``guide`` holds what is known of the posterior beforehand.
"""
