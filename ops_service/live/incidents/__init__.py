"""Incidents: their stages, their playbooks, and the answer to a contamination."""
