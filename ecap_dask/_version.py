__version__ = "0.3.0"

# Part of every checkpoint's key and batch plan. To retire the work of one stage, rename its task instead.
WORK_VERSION = "0.1.0"
