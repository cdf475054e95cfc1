"""Receivers' samples: their files, their times, and the frames that all sites cut them into."""
