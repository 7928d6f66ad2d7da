"""The checks that every setpoint must pass, whoever asks for it."""
