"""The first part of a task's seed, which keeps the stages' random numbers apart."""

# A new stage takes the next number: any other change would alter the results of every seed.
CHAINS, PILOTS, SAMPLES, ROUNDS, SPLITS, DRAWS, NORMALISER, REDRAWS, PERMUTATIONS, BLOCKS = range(10)
