"""The four papers that lpmdp starts from: one module computes each one's tables."""
