"""From bytes to tables with named columns, a module per format. Start at `detection`."""
