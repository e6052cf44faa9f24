__version__ = "0.5.0"

# Part of every checkpoint's key, so that the work of two models is never mixed. Raise it once in each
# release that changes a fit's numbers, the arguments of a task, or what a task returns.
MODEL_VERSION = 4
