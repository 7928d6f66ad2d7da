"""Writes workbooks as a spreadsheet program would."""

import io
from datetime import date, datetime, time

import xlsxwriter

FORMATS = {datetime: "dd/mm/yyyy hh:mm", date: "dd/mm/yyyy", time: "hh:mm"}


def workbook(hidden=(), edit=None, **sheets):
    """Each sheet is a list of rows. `edit` is given the book and its first sheet."""
    data = io.BytesIO()
    with xlsxwriter.Workbook(data, {"in_memory": True}) as book:
        formats = {kind: book.add_format({"num_format": text}) for kind, text in FORMATS.items()}
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for line, row in enumerate(rows):
                for k, cell in enumerate(row):
                    sheet.write(line, k, cell, formats.get(type(cell)))
            if name in hidden:
                sheet.hide()
        if edit:
            edit(book, book.worksheets()[0])
    return data.getvalue()
