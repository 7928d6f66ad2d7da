"""The HTTP interface and the page that it serves."""
