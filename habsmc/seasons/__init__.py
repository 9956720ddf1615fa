"""What past seasons say about the next: hotspots, site rates and pooled priors."""
