"""The keys of a site file, with their types and defaults."""
