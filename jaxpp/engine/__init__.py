"""One member's solve on diffrax, and batches of members on cores, devices and workers."""
