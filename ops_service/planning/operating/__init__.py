"""What a utility must obey at its sources, stations and tanks, beside the service limits."""
