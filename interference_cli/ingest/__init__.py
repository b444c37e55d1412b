"""From files and tables to a Panel and its graphs. All validation of input happens here."""
