"""Keep or replace, by age."""
