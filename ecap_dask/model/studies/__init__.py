"""The likelihood of one model in several studies, each with its own correlations and effects."""
