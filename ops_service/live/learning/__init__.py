"""What the service learns of its network while it runs, and the ledger of what it saves."""
