"""The water network: its model, hydraulics, estimation and a simulated plant."""
