"""Failure probabilities from random samples."""
