"""The field terms: what real counts need beyond the base model."""
