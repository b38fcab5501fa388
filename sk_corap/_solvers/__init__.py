"""Coupled CP solvers. A single decomposition is a coupled one of one tensor."""
