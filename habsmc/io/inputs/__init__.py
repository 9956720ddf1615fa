"""The parts of a study, each read from the files that its section names."""
