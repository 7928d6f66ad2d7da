"""Results for people and other programs: text, plots and EPANET files."""
