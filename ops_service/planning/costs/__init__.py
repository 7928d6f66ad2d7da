"""What electricity costs, and what stored water is worth."""
