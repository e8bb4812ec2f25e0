"""Reading inputs, writing outputs, and the stored formats."""
