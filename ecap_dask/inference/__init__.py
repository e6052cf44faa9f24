"""How models are found: S5 and SSS, Markov chains and importance sampling."""
