"""Reading every byte: checksums, the scrub, and the proof that a copy is kept."""
