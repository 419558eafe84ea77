"""Users' text in a CSV file, which a spreadsheet must not take for a formula."""


def as_text(cell: str) -> str:
    """Reading strips the apostrophe again."""
    return "'" + cell if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
