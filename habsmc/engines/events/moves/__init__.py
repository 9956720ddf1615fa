"""Markov moves on event lists, shared by the tracker and the reversible-jump sampler."""
