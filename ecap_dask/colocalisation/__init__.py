"""Whether a signal of one study is that of another. Read ``compare.py`` first."""
