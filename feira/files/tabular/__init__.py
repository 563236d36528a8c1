"""Tables in CSV files and workbooks, with dates and numbers as people write them."""
