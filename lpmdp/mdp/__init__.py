"""The Markov decision process, its objectives and limits, and the form of an answer."""
