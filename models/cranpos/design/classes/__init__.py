"""The problem classes: line of sight, multipath, and an unknown waveform."""
