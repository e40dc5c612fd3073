"""`prepare`: from an asset register and a work-order log to tables, models and a fleet."""
