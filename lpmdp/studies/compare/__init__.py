"""`compare`: which of several models costs least, and where that changes."""
