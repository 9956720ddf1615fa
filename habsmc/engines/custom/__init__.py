"""The engine that runs a user's own model: its filters, fit, tracker and simulator."""
