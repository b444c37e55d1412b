"""Every option: its declaration, the parser of its values, its conflicts with others, and config files."""
