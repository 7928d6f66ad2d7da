"""Questions that change nothing: what a change or a shutdown would do."""
