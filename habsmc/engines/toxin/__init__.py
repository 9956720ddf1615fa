"""Toxin in shellfish: uptake and loss, their particle filter, a fit and a tracker."""
