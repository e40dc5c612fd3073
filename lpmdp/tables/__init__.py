"""The one reader of users' tables, as people really save them. It keeps three rules.

1. Every column and row is accounted for: `Sheet.account`.
2. A column that would change the answer is never passed over: `roles` and `conversion`.
3. A reading that no one could mean is doubted: `stray_rows`, `delimited` and `column`.

A file becomes a `Grid` of text, the grid becomes `Column`s under their headers, and a `Sheet` gives them their roles.
"""
