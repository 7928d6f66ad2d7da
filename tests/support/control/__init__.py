"""A fast bench for the control core: the real service, a scripted planner and in-process PLCs."""
