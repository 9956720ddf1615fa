"""Users' files: the study file, and each part of a study from the files that its section names."""
