"""Tables as people save them: text, cells, names, numbers and dates."""
