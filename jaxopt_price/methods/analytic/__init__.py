"""Closed forms and closed-form approximations."""
