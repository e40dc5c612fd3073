"""The one reader of users' tables, CSV or Excel, as people really save them."""
