"""Whole jobs on a results folder: what each command does, as Python functions."""
