"""Planners: functions of a frozen problem and a budget. No files, sockets or service."""
