"""Methods: how to solve, given one parameter. `table.METHODS` lists the built-in ones."""
