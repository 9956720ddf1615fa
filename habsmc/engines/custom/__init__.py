"""The engine for a model that the user writes."""
