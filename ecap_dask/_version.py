__version__ = "0.5.0"

# Part of every checkpoint's key and batch plan. Changing it would refuse the plans of earlier releases.
WORK_VERSION = "0.1.0"

# Keys the checkpoints of every task that depends on the model. Raise it once in each release that changes
# a fit's numbers, or what a task returns.
MODEL_VERSION = 4
