"""The simulated plant behind real sockets, and the demo that runs both sides."""
