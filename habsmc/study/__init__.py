"""What the user has said: sites, transport, calendar, samples and choices, and their fingerprints."""
