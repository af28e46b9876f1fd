"""Reading people's tables of readings, as loggers, spreadsheets and agencies write them."""
