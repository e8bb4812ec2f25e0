"""Each command has a module with a function `run(args, context)`. The other modules are shared."""
