"""Writers that turn a result's outline into text, a page, a workbook or a figure."""
