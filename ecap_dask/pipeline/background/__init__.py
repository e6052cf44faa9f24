"""What samples share beside the features in a model: a kinship's many small effects, and groups.

kinds.py has the interface, and choice.py picks the background of a fit.
"""
