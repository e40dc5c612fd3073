"""Preventive maintenance whose quality depends on what is paid for it."""
