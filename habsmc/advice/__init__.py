"""What to do: which zones to close, where to sample, and where blooms began.

Advice has three steps. `evidence` judges every row of the user's files, used or not. `rules` turn that into
the least severe advice allowed, with no model. `risks` adds what the forecast finds, which can only make it
more severe. `closures` joins these for one hazard, and `hazards` joins the hazards.
"""
