"""From raw samples to clean signals on the common 128 Hz time grid."""
