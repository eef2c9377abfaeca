"""The `lsl` driver: finds a stream, reads its description, and pulls its samples."""
