"""What is printed and exported of an incident."""
