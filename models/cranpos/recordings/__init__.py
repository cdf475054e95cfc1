"""Real recordings: survey the band, encode at each site, and locate at the centre."""
