"""What the consumers draw: their demands, how those follow the pressure, and who is cut off."""
