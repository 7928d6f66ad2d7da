"""The local record: SQLite, with a versioned schema."""
