"""Algebra on arrays that are small, or one block of a large one."""
