"""Wear that is seen only by inspecting."""
