"""The command line: argument handling alone."""
