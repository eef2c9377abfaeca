"""A site's health, for its operator and for the other sites."""
