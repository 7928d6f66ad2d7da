"""The running service: readings in, a plan each hour, guarded setpoints out."""
