"""The model and its data: arrays in, arrays out."""
