"""Reading a table, and deciding what each of its columns means."""
