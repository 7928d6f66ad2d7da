"""Runs a twin and its learner over a record."""
