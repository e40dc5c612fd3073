"""What kinds share: protocols, lifetimes, searches and charts."""
