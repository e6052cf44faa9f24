"""Many traits against one matrix, each through the ordinary fit of the variants in its window."""
