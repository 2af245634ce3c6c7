"""Filters: how particles move between observations, and what happens at one."""
