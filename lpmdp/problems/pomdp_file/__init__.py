"""A partially observable model in Cassandra's `.pomdp` format."""
