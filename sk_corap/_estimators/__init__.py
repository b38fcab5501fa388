"""The public entry points. They validate, call the stages and store the result."""
