"""The engine for the field model: suitability, the block filter, its fit and its tracker."""
