"""IEEE 802.11a/g frames, and decoding a packet together with the pulses on it."""
