"""What every engine shares of the model: the mass equation, the observation model, priors and terms."""
