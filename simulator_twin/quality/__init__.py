"""Detects a contaminant, follows it through the pipes and finds its source."""
