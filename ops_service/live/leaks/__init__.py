"""The leaks that the running service knows of: finding and locating them, and telling the twin."""
