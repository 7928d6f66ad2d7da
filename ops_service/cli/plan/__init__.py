"""The `waterops plan` commands."""
