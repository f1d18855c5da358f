"""From files to a `Survey`. Only `load_survey` and the command line come in here."""
