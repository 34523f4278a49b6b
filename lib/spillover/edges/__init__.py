"""Where the package meets people: tables, files, plots, the command line and the book."""
