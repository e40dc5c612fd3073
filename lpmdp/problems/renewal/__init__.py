"""Age, block and life-by-life replacement, with lives that shrink or grow."""
