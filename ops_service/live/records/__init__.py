"""What the service puts on record, and what it sends to other systems."""
