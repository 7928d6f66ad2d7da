"""Which zones are supplied in each hour of a shortage."""
