"""One recording in: find pulses, learn each radar's waveform, and subtract. Knows no standard."""
