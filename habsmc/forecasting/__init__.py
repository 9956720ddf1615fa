"""Tracking, prediction, decisions and scores."""
