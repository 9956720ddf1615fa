"""The default engine where there is a transport matrix: two trackers, weighed by how well they predict."""
