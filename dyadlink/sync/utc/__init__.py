"""UTC from NTP servers."""
