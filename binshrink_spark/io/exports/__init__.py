"""All guessing about the layout of a text file or a workbook."""
